import { StreamError } from '../../errors.js';
import { failureOf } from '../../events.js';
import { hasWork, usesGateway } from '../../manifest/manifest.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import { commandFailure } from '../../verify/command-failure.js';
import { failedLineWarnings, runInOrder } from '../../verify/run-command.js';
import type { Artifact } from '../../workspace/tree.js';
import type { Attempt, AttemptContext, AttemptResult } from '../executor.js';
import { beginWork } from './begin-work.js';
import { collectArtifact, passGate } from './collect-artifact.js';
import { openGateway } from './open-gateway.js';
import { openSandbox } from './open-sandbox.js';
import type { Services } from './services.js';
import { startFollowers } from './start-followers.js';
import { startVerifier } from './start-verifier.js';
import type { WorkspaceBuilder } from './workspace-builder.js';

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
    return (await import('./run-agent.js')).runAgent(sandbox, services, attempt, { plan, notes }, context);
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
