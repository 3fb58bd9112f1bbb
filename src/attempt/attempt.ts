import { StreamError } from '../core/errors.js';
import { failureOf } from '../core/events.js';
import { lazy } from '../core/memoize.js';
import type { WorkspaceBuilder, Workspaces } from '../environment/builder.js';
import { openSandbox, type Services, type Workspace } from '../environment/sandboxes.js';
import { hasWork, usesGateway } from '../manifest/manifest.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import { commandFailure, failedLineWarnings, runInOrder } from '../verify/command.js';
import { alwaysNeedsSandbox, verifyArtifact } from '../verify/stages.js';
import type { Artifact } from '../workspace/tree.js';
import { collectArtifact, passGate } from './artifact.js';
import type { Attempt, AttemptContext, AttemptResult } from './executor.js';
import { openGateway } from './open-gateway.js';
import { startFollowers } from './start-followers.js';
import { beginWork } from './work.js';

/** Setup, build, work, artifact, gate, verify. */
export async function runAttempt(
  services: Services,
  builder: Pick<WorkspaceBuilder, 'build'>,
  attempt: Attempt,
  outer: AttemptContext,
): Promise<AttemptResult> {
  const { stream } = attempt;
  const finished = new AbortController();
  // Ends the attempt's sandboxes on every way out, also one that is still starting.
  const context = { ...outer, signal: AbortSignal.any([outer.signal, finished.signal]) };
  const result: AttemptResult = { artifact: [], summary: '' };
  const gateway = usesGateway(stream) ? await openGateway(services, stream, context) : undefined;
  try {
    const workspaces = await builder.build(attempt, context);

    const hasSpare = services.host.spares.has(stream.id);
    const forWork = hasWork(stream)
      ? openSandbox(services, stream, 'work', workspaces.work, context, gateway)
      : undefined;
    // A spare is all but ready, and another container's start would only slow it.
    const verify = startVerifier(services, attempt, workspaces, context, hasSpare ? forWork : undefined);

    // The gate will need this, and the host is idle now.
    attempt.snapshot.pathsRunByGit().catch(() => {});
    const sandbox = await forWork;
    using _followers = startFollowers(services, attempt, workspaces.shared);
    if (!sandbox) {
      await verify((result.artifact = await passGate(workspaces.start, services, attempt)));
      return result;
    }

    context.emit({ type: 'phase', phase: 'work' });
    const notes = await beginWork(sandbox, services, attempt, workspaces, context);
    result.summary = await work(sandbox, services, attempt, notes, context).catch(async (error: unknown) => {
      // An agent's files are in its last checkpoint.
      if (stream.plan === undefined) result.artifact = await salvage(sandbox, services, attempt, context);
      throw error;
    });
    await sandbox.link.call('stop');
    await gateway?.close();
    result.artifact = await collectArtifact(sandbox, services, attempt);

    const endings = await Promise.allSettled([closeWork(sandbox, context), verify(result.artifact)]);
    for (const ending of endings) if (ending.status === 'rejected') throw ending.reason;
    return result;
  } catch (error) {
    outer.signal.throwIfAborted();
    if (!(error instanceof StreamError)) throw error;
    return { ...result, failure: failureOf(error) };
  } finally {
    finished.abort(new StreamError('environment', 'The attempt has ended.'));
    await gateway?.close();
  }
}

async function work(
  sandbox: Sandbox,
  services: Services,
  attempt: Attempt,
  notes: string[],
  context: AttemptContext,
): Promise<string> {
  const { plan, commands, timeoutMs } = attempt.stream;
  if (plan !== undefined)
    return (await import('./agent.js')).runAgent(sandbox, services, attempt, { plan, notes }, context);
  const finished = await runInOrder(sandbox, commands, { phase: 'work', timeoutMs, emit: context.emit });
  for (const message of finished.flatMap((each) => failedLineWarnings('commands', each)))
    context.emit({ type: 'notice', level: 'warning', message, forSummary: true });
  if (finished.at(-1)!.exitCode !== 0) throw commandFailure('work', finished.slice(-1));
  return `Ran: ${commands.join('; ')}`;
}

/** What failed commands left, for `diff` and `shell`. Nothing, if the sandbox has ended or the gate refuses it. */
async function salvage(
  sandbox: Sandbox,
  services: Services,
  attempt: Attempt,
  context: AttemptContext,
): Promise<Artifact> {
  try {
    await sandbox.link.call('stop');
    const artifact = await collectArtifact(sandbox, services, attempt);
    await closeWork(sandbox, context);
    return artifact;
  } catch (error) {
    if (error instanceof StreamError) return [];
    throw error;
  }
}

/** Measuring the disk and looking for discarded files each walk the workspace, so they run beside verify. */
async function closeWork(work: Sandbox, { emit }: AttemptContext): Promise<void> {
  using sandbox = work;
  const paths = await sandbox.whileStill(() => sandbox.files.discarded());
  if (paths.length > 0) emit({ type: 'discarded', phase: 'work', paths });
}

/**
 * Gets ready to verify an attempt's artifact. A sandbox that is likely to be needed starts now, or `after` that, but
 * nothing runs in it until the returned function is called. The context's signal ends the sandboxes.
 */
function startVerifier(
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
        const { modelCaller } = await import('../broker/conversation.js');
        const conversation = `${attempt.id}@${name}`;
        return modelCaller(services, stream, { conversation, model: checks.reviewModel }, context);
      },
    });
  };
}
