import type { StepContext } from '../core/events.js';
import { lazy } from '../core/memoize.js';
import type { Environment } from '../environment/builder.js';
import { openSandbox, type Services } from '../environment/sandboxes.js';
import { hasWork } from '../manifest/manifest.js';
import type { Artifact } from '../protocol/file-entry.js';
import type { Workspace } from '../sandbox/provider.js';
import { Sandbox } from '../sandbox/sandbox.js';
import { alwaysNeedsSandbox, verifyArtifact } from '../verify/stages.js';
import type { Attempt } from './attempt.js';

/**
 * Gets ready to verify an attempt's artifact. A sandbox that is likely to be needed starts now, but nothing runs in
 * it until the returned function is called. The context's signal ends the sandboxes.
 */
export function startVerifier(
  services: Services,
  { id, stream, tree, goal }: Attempt,
  environment: Environment,
  context: StepContext,
): (artifact: Artifact) => Promise<void> {
  const { broker, blobs } = services;
  const { checks, verify, timeoutMs } = stream;
  const { untouched, build, dependents, untouchedResults = new Map() } = environment;
  const open = (workspace: Workspace): Promise<Sandbox> =>
    openSandbox(services, stream, 'verify', workspace, context);

  // With a setup, verify needs layers made from the artifact, so its sandbox cannot start yet.
  let prestarted =
    !environment.hasSetup && (build || alwaysNeedsSandbox(stream)) ? open(untouched) : undefined;
  prestarted?.catch(() => {});
  function openUntouched(): Promise<Sandbox> {
    const opening = prestarted ?? open(untouched);
    prestarted = undefined;
    return opening;
  }

  return (artifact) => {
    const derived = lazy(async () => environment.derive?.(artifact));
    return verifyArtifact({
      checks,
      verify,
      timeoutMs,
      build,
      dependents,
      artifact,
      untouchedResults,
      base: tree,
      source: untouched.source,
      hasWork: hasWork(stream),
      goal: goal ?? stream.plan ?? `${stream.name}: the result of running ${stream.commands.join('; ')}`,
      emit: context.emit,
      derive: async () => (await derived()) !== undefined,
      sandbox: lazy(async () => {
        const result = await derived();
        const sandbox = await (result ? open(result.workspace) : openUntouched());
        await sandbox.files.apply(artifact, blobs, result?.mtime);
        await sandbox.link.call('pass-over-output');
        return sandbox;
      }),
      baseSandbox: lazy(openUntouched),
      reviewer: async (name) =>
        broker.converse(
          { name: `${id}@${name}`, id: broker.resolve(stream, checks.reviewModel), spender: stream },
          context,
        ),
    });
  };
}
