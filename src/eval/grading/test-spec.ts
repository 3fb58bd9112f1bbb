import { UsageError } from '../../errors.js';
import { shellQuote } from '../../protocol/shell-quote.js';
import { count } from '../../protocol/wording.js';
import type { Instance } from '../instance.js';
import { recipeOf } from './classic-repos.js';
import { completeEvalScript, writeEvalScript } from './eval-script.js';
import { PARSER_ALIASES, parserNamed } from './parser-named.js';
import { patchFiles } from './patch-files.js';

export interface TestSpec {
  /** Absent for a user's own task that names no image. */
  image?: string;
  /** Run with bash once the prediction is applied, with stderr merged into stdout. */
  evalScript: string;
  logParser: string;
}

export interface ImageNaming {
  /** `swebench` by default. Empty or `none` for images that were built locally. */
  namespace?: string;
  /** `x86_64` by default, or `arm64`. */
  arch?: string;
  tag?: string;
}

/** As in the official list, `csv` has no dot. */
const DATA_FILE = /(?:\.(?:json|png|txt|md|jpg|jpeg|pkl|yml|yaml|toml)|csv)$/;

/** What grading an instance takes: as its record states it, or else derived from repository and version. */
export function testSpecOf(instance: Instance, naming: ImageNaming = {}): TestSpec {
  const evalScript = evalScriptOf(instance);
  if (evalScript === undefined) throw refusal([[instance.id, lackOfScript(instance)]]);
  return {
    image: instance.image ?? (instance.local ? undefined : deriveImage(instance, naming)),
    evalScript,
    logParser: logParserOf(instance),
  };
}

export function logParserOf(instance: Instance): string {
  refuseUnsupported([instance], { needsScript: false });
  return statedParser(instance);
}

export function deriveImage(
  { id }: Pick<Instance, 'id'>,
  { namespace = 'swebench', arch = 'x86_64', tag = 'latest' }: ImageNaming = {},
): string {
  const name = `sweb.eval.${arch}.${id.toLowerCase()}`;
  const isLocal = namespace === '' || namespace === 'none';
  return `${isLocal ? name : `${namespace}/${name.replaceAll('__', '_1776_')}`}:${tag}`;
}

/** Runs whole files: those of the test patch. Undefined for a repository outside Verified and Lite. */
export function deriveTestCommand(
  instance: Pick<Instance, 'repo' | 'version' | 'testPatch'>,
): string | undefined {
  const recipe = recipeOf(instance);
  if (!recipe) return undefined;
  const targets = patchFiles(instance.testPatch)
    .flatMap(({ from, to }) => to ?? from ?? [])
    .filter((path) => !DATA_FILE.test(path))
    .map((path) => (instance.repo === 'django/django' ? djangoModule(path) : path));
  return [recipe.test, ...targets.map(quotedIfNeeded)].join(' ');
}

/** Throws one error that names every record that cannot be graded. Saved logs need no script. */
export function refuseUnsupported(instances: readonly Instance[], { needsScript = true } = {}): void {
  const lacks = instances.flatMap((instance): [string, string][] => {
    if (needsScript && !instance.evalScript && !instance.local && !recipeOf(instance)) {
      return [[instance.id, lackOfScript(instance)]];
    }
    const parser = statedParser(instance);
    if (parserNamed(parser)) return [];
    return [[instance.id, parser ? `There is no log parser "${parser}"` : 'No log_parser is given']];
  });
  if (lacks.length > 0) throw refusal(lacks);
}

function statedParser(instance: Instance): string {
  return instance.logParser ?? recipeOf(instance)?.logParser ?? '';
}

function evalScriptOf(instance: Instance): string | undefined {
  const { evalScript, local, testPatch } = instance;
  // A local checkout may be a fresh repository that holds the base commit's files under another id.
  const commit = local ? 'HEAD' : instance.baseCommit;
  if (evalScript) return completeEvalScript(evalScript, testPatch, commit);
  if (local) {
    // In a shell of its own, the command may `exit` or use unset variables, and is not traced.
    const testCommand = `bash -c ${shellQuote(local.testCommand)}`;
    return writeEvalScript({ prepare: [], commit, testPatch, testCommand });
  }
  const recipe = recipeOf(instance);
  const testCommand = deriveTestCommand(instance);
  if (!recipe || !testCommand) return undefined;
  const activate = ['source /opt/miniconda3/bin/activate', 'conda activate testbed'];
  return writeEvalScript({
    prepare: [...activate, ...recipe.prepare, recipe.install],
    commit,
    testPatch,
    testCommand,
  });
}

function quotedIfNeeded(word: string): string {
  return /^[\w./+-]+$/.test(word) ? word : shellQuote(word);
}

function djangoModule(path: string): string {
  return path
    .replace(/\.py$/, '')
    .replace(/^tests\//, '')
    .replaceAll('/', '.');
}

function lackOfScript({ repo }: Instance): string {
  return `No eval_script is given, and none can be derived for ${repo}`;
}

function refusal(lacks: [id: string, cause: string][]): UsageError {
  const idsByCause = new Map<string, string[]>();
  for (const [id, cause] of lacks) idsByCause.set(cause, [...(idsByCause.get(cause) ?? []), id]);
  return new UsageError(
    [
      `${count(lacks.length, 'record')} cannot be graded.`,
      ...[...idsByCause].map(([cause, ids]) => `  ${cause}: ${ids.join(', ')}`),
      `Leave them out, or give each an eval_script and a log_parser (${PARSER_ALIASES.join(', ')}).`,
    ].join('\n'),
  );
}
