// The layer that an agent starts from: the task's image, with no later history, and with its tests protected.
import type { StepContext } from '../../core/events.js';
import { digestOf } from '../../core/files.js';
import type { Services } from '../../environment/sandboxes.js';
import type { Survey } from '../../protocol/calls.js';
import type { CachedLayer, TaskContainer, TaskSpec } from '../../sandbox/provider.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import { runOrThrow } from './agent-run.js';
import { DROP_LATER_HISTORY } from './drop-history.js';
import type { Project } from './tasks.js';

/** The protected folders are another user's, which git would otherwise refuse to work in. */
const TRUST = `git config --system --add safe.directory '*' && git config --system --add safe.directory "$PWD"`;

const ONE_COMMIT = `git add --update
commit=$(git -c user.name=agent -c user.email=agent@sandbox.invalid commit-tree -m Snapshot "$(git write-tree)")
git update-ref refs/heads/main "$commit"; git symbolic-ref HEAD refs/heads/main`;

/** Changing the owners has made git's cached file times stale. Its new index must be the agent's too. */
const refreshIndex = (uid: number): string =>
  `git update-index -q --refresh >/dev/null; chown ${uid}:${uid} .git/index`;

const SHELL_VARIABLES = /^(_|SHLVL|PWD|OLDPWD|PS1|ORCHEX_.*)$/;

export interface ProjectNotes extends Survey {
  /** What the layout's `activate` sets. */
  env: Record<string, string>;
}

export function projectLayer(
  { provider }: Services,
  spec: TaskSpec,
  project: Project,
  protects: string[],
  { signal }: StepContext,
): Promise<CachedLayer<ProjectNotes>> {
  const { layout, uid, env, pathPrefix, files } = project;
  const { folder, checkout, activate, hidesHistory } = layout;
  const fault = `The instance's image has no usable git checkout at ${folder}. Use one that is laid out like the benchmark's own`;
  const scripts = [
    TRUST,
    checkout,
    `set -eo pipefail\n${hidesHistory ? ONE_COMMIT : ''}\n${DROP_LATER_HISTORY}`,
  ];

  async function fill(container: TaskContainer): Promise<ProjectNotes> {
    if (files.length > 0) await container.put(files);
    using sandbox = await container.enter({ user: '0', folder, env, pathPrefix });
    for (const script of scripts) if (script) await runOrThrow(sandbox, script, fault);
    const activated = activate ? await variablesAfter(sandbox, activate) : {};
    const { result: survey } = await sandbox.link.call('survey', { protects, uid });
    await runOrThrow(sandbox, refreshIndex(uid), fault);
    return { ...survey, env: activated };
  }
  const key = digestOf('project', spec.layer, layout, scripts, protects, uid);
  return provider.cachedLayer(key, { start: () => provider.tasks.open(spec), fill }, signal);
}

async function variablesAfter(sandbox: Sandbox, activate: string): Promise<Record<string, string>> {
  const variables = async (script: string): Promise<Map<string, string>> => {
    const fault = "The environment of the instance's image cannot be activated";
    const listing = await runOrThrow(sandbox, `{\n${script}\n} >&2 && env -0`, fault);
    return new Map(Array.from(listing.matchAll(/([^=\0]+)=([^\0]*)/g), ([, name, value]) => [name!, value!]));
  };
  const [before, after] = [await variables('true'), await variables(activate)];
  return Object.fromEntries(
    [...after].filter(([name, value]) => !SHELL_VARIABLES.test(name) && before.get(name) !== value),
  );
}
