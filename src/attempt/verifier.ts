import type { StepContext } from '../core/events.js';
import { lazy } from '../core/memoize.js';
import type { Derived, Environment } from '../environment/builder.js';
import { openSandbox, type Services } from '../environment/sandboxes.js';
import { hasWork } from '../manifest/manifest.js';
import type { Artifact } from '../protocol/file-entry.js';
import type { Workspace } from '../sandbox/provider.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import { alwaysNeedsSandbox, verifyArtifact } from '../verify/stages.js';
import type { Verification } from '../verify/verification.js';
import { invertArtifact } from '../workspace/landing.js';
import { applyChanges, combine, type Tree } from '../workspace/tree.js';
import type { Attempt } from './attempt.js';

/**
 * Gets ready to verify an attempt's artifact. A sandbox that is likely to be needed starts now, but nothing runs in
 * it until the returned function is called. The context's signal ends the sandboxes.
 */
export function startVerifier(
  services: Services,
  { id, stream, tree, goal, landed }: Attempt,
  environment: Environment,
  context: StepContext,
): (artifact: Artifact) => Promise<void> {
  const { broker } = services;
  const { checks, verify, timeoutMs } = stream;
  const { untouched, build, dependents, untouchedResults = new Map() } = environment;
  const { source } = untouched;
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
  async function openWith(changes: Artifact, derived: Derived | undefined): Promise<Sandbox> {
    const sandbox = await (derived ? open(derived.workspace) : openUntouched());
    await sandbox.files.apply(changes, source, derived?.mtime);
    await sandbox.link.call('pass-over-output');
    return sandbox;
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
      untouchedResults: landed ? new Map() : untouchedResults,
      base: tree,
      source,
      landed: landed && describeLanded(landed, artifact, tree, environment),
      hasWork: hasWork(stream),
      goal: goal ?? stream.plan ?? `${stream.name}: the result of running ${stream.commands.join('; ')}`,
      emit: context.emit,
      derive: async () => (await derived()) !== undefined,
      sandbox: lazy(async () => openWith(artifact, await derived())),
      baseSandbox: lazy(async () =>
        landed ? openWith(landed.undo, await environment.derive?.(landed.undo)) : openUntouched(),
      ),
      reviewer: async (name) =>
        broker.converse(
          { name: `${id}@${name}`, id: broker.resolve(stream, checks.reviewModel), spender: stream },
          context,
        ),
    });
  };
}

function describeLanded(
  { undo, paths }: NonNullable<Attempt['landed']>,
  artifact: Artifact,
  tree: Tree,
  { untouched: { source }, dependents }: Environment,
): Verification['landed'] {
  const checked = new Set(paths);
  const own = undo.filter(({ path }) => checked.has(path));
  // New files stay in the base, so that the tools of a project that a stream started are detected.
  const restored = own.filter(({ after }) => after);
  return {
    change: {
      base: applyChanges(tree, restored),
      artifact: combine([invertArtifact(own), artifact]),
      source,
      dependents,
    },
    untouched: applyChanges(tree, undo),
  };
}
