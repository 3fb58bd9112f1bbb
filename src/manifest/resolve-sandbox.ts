import { parseAllowRule } from '../protocol/allow-rule.js';
import type { SandboxSettings } from './manifest.js';
import type { KeyPath, Report } from './manifest-error.js';
import { distinctPatterns, type PatternReader } from './pattern-reader.js';
import type { SandboxInput } from './schema/sandbox-schema.js';

const GIB = 1024 ** 3;

export function defaultSandbox(): SandboxSettings {
  return {
    cpus: 1,
    memoryBytes: 2 * GIB,
    pids: 512,
    diskBytes: 10 * GIB,
    network: { allow: [] },
    env: {},
    passEnv: [],
    include: [],
    hide: [],
    scratch: [],
    visibility: 'repo',
    dependencies: 'auto',
  };
}

/** Lays `input` over `base`. `env` is merged and `hide` only grows; every other key is replaced. */
export function resolveSandbox(
  base: SandboxSettings,
  input: SandboxInput | undefined = {},
  at: KeyPath,
  { readPatterns, report }: { readPatterns: PatternReader; report: Report },
): SandboxSettings {
  if (input.image && input.dockerfile) {
    report([...at, 'dockerfile'], 'A sandbox has both "image" and "dockerfile".', 'Keep one of them.');
  }
  for (const [index, rule] of (input.network?.allow ?? []).entries()) {
    try {
      parseAllowRule(rule);
    } catch (error) {
      const remedy = 'Correct the rule, or remove it.';
      report([...at, 'network', 'allow', index], (error as Error).message, remedy);
    }
  }
  const patterns = (key: 'include' | 'hide' | 'scratch'): string[] | undefined =>
    input[key] && distinctPatterns(readPatterns(input[key], key, at));
  const dockerfile = input.dockerfile && readPatterns([input.dockerfile], 'dockerfile', at)[0]?.pattern;
  const { image, dockerfile: builtFrom } =
    input.image || dockerfile ? { image: input.image, dockerfile } : base;
  const visibility = input.visibility ?? base.visibility;
  const history = input.history ?? base.history;
  if (history && visibility === 'declared' && (input.history ?? input.visibility))
    report(
      [...at, input.history ? 'history' : 'visibility'],
      'The history would reveal the files that "visibility: declared" keeps from the work.',
      'Keep one of "history" and "visibility: declared".',
    );
  const runtime = input.runtime ?? base.runtime;
  return {
    ...(image && { image }),
    ...(builtFrom && { dockerfile: builtFrom }),
    ...(runtime && { runtime }),
    cpus: input.cpus ?? base.cpus,
    memoryBytes: input.memory ?? base.memoryBytes,
    pids: input.pids ?? base.pids,
    diskBytes: input.disk ?? base.diskBytes,
    network: { allow: input.network?.allow ?? base.network.allow },
    env: { ...base.env, ...input.env },
    passEnv: input.passEnv ?? base.passEnv,
    include: patterns('include') ?? base.include,
    hide: input.hide ? [...new Set([...base.hide, ...patterns('hide')!])] : base.hide,
    scratch: patterns('scratch') ?? base.scratch,
    visibility,
    dependencies: input.dependencies ?? base.dependencies,
    ...((input.modelGateway ?? base.modelGateway) && { modelGateway: true }),
    ...(history && { history }),
  };
}
