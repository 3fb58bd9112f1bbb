// The layer that an agent starts from: the task's image, with no later history, and with its tests protected.
import type { StepContext } from '../../core/events.js';
import { digestOf } from '../../core/files.js';
import type { Services } from '../../environment/sandboxes.js';
import type { Survey } from '../../protocol/calls.js';
import type { CachedLayer, TaskContainer, TaskSpec } from '../../sandbox/provider.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import { runOrThrow } from './agent-run.js';
import type { Project } from './tasks.js';

/** The protected folders are another user's, which git would otherwise refuse to work in. */
const TRUST = `git config --system --add safe.directory '*' && git config --system --add safe.directory "$PWD"`;

const ONE_COMMIT = `git add --update
commit=$(git -c user.name=agent -c user.email=agent@sandbox.invalid commit-tree -m Snapshot "$(git write-tree)")
git update-ref refs/heads/main "$commit"; git symbolic-ref HEAD refs/heads/main`;

// A later commit can also hide in a reflog, a stash or a pack that nothing points to. So all objects and refs are
// replaced by those that HEAD reaches. With no window, git reuses the deltas that it has and looks for no others.
const DROP_LATER_HISTORY = `head=$(git rev-parse HEAD); branch=$(git symbolic-ref -q HEAD || true)
new=.git/pruned; mkdir -p $new/objects/pack $new/refs/heads $new/refs/tags
git for-each-ref --merged=HEAD --format='%(objectname) %(refname)' refs/tags >$new/packed-refs
{ echo $head; cut -d' ' -f1 $new/packed-refs; } |
  git pack-objects -q --revs --delta-base-offset --window=0 --compression=1 $new/objects/pack/pack
for name in .git/*; do
  case \${name#.git/} in HEAD|config|hooks|index|info|lfs|modules|pruned|shallow|sharedindex.*) ;; *) rm -rf "$name";; esac
done
rm -f .git/info/refs; mv $new/* .git; rmdir $new
[ -z "$branch" ] || git update-ref "$branch" $head
for remote in $(git remote); do git config --remove-section "remote.$remote"; done
git read-tree HEAD`;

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
