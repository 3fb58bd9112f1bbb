import { hasWork } from '../../manifest/manifest.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import { alwaysNeedsSandbox, verifyArtifact } from '../../verify/verify-artifact.js';
import type { Artifact } from '../../workspace/tree.js';
import type { Attempt, AttemptContext } from '../executor.js';
import { lazy } from '../memoize.js';
import { openSandbox, type Workspace } from './open-sandbox.js';
import type { Services } from './services.js';
import type { Workspaces } from './workspace-builder.js';

/**
 * Gets ready to verify an attempt's artifact. A sandbox that is likely to be needed starts now, or `after` that, but
 * nothing runs in it until the returned function is called. The context's signal ends the sandboxes.
 */
export function startVerifier(
  services: Services,
  attempt: Attempt,
  workspaces: Workspaces,
  context: AttemptContext,
  after?: Promise<unknown>,
): (artifact: Artifact) => Promise<void> {
  const { stream } = attempt;
  const { checks, verify, timeoutMs } = stream;
  const { untouched, build, dependents, untouchedResults = new Map() } = workspaces;
  const open = (workspace: Workspace): Promise<Sandbox> =>
    openSandbox(services, stream, 'verify', workspace, context);

  let early: Promise<Sandbox> | undefined;
  if (!workspaces.hasSetup && (build || alwaysNeedsSandbox(stream))) {
    early = Promise.resolve(after).then(() => open(untouched));
    early.catch(() => {});
  }
  const openUntouched = (): Promise<Sandbox> => {
    const opening = early ?? open(untouched);
    early = undefined;
    return opening;
  };

  return (artifact) => {
    const derived = lazy(async () => workspaces.derive?.(artifact));
    return verifyArtifact({
      checks,
      verify,
      timeoutMs,
      build,
      dependents,
      artifact,
      base: attempt.tree,
      source: untouched.source,
      hasWork: hasWork(stream),
      goal:
        attempt.goal ?? stream.plan ?? `${stream.name}: the result of running ${stream.commands.join('; ')}`,
      emit: context.emit,
      derive: async () => (await derived()) !== undefined,
      sandbox: lazy(async () => {
        const result = await derived();
        const sandbox = await (result ? open(result.workspace) : openUntouched());
        await sandbox.files.apply(artifact, services.blobs, result?.mtime);
        await sandbox.link.call('pass-over-output');
        return sandbox;
      }),
      baseSandbox: lazy(openUntouched),
      untouchedResults,
      async reviewer(name) {
        const { modelCaller } = await import('./model-caller.js');
        const conversation = `${attempt.id}@${name}`;
        return modelCaller(services, stream, { conversation, model: checks.reviewModel }, context);
      },
    });
  };
}
