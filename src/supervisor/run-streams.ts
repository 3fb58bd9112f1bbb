import type { RunStatus } from '../events.js';
import { checkCombined } from './combined-check.js';
import type { RunContext } from './run-context.js';
import { runStream } from './run-stream.js';
import { schedule } from './scheduler.js';
import type { Decision } from './selection.js';

/** Runs every stream and then the combined check. What one stream throws stops the others through `stop`. */
export async function runStreams(
  run: RunContext,
  decisions: Map<string, Decision>,
  stop: AbortController,
): Promise<RunStatus> {
  await schedule(run.manifest.streams, {
    ...run.manifest.execution,
    signal: run.signal,
    run: (stream, takeTurn) =>
      runStream(run, stream, decisions.get(stream.id)!, takeTurn).catch((error: unknown) => {
        stop.abort(error);
        throw error;
      }),
    onBlocked({ id }, cause) {
      const decision = decisions.get(id)!;
      const ending =
        decision.action === 'skip' && !decision.failure
          ? decision
          : { status: 'blocked' as const, reason: `${cause.id} failed` };
      run.emit({ type: 'stream_finished', streamId: id, status: ending.status, reason: ending.reason });
    },
  });
  const streams = Object.values(run.record.summary.streams);
  const hasFailed = streams.some(({ status, optional }) => status === 'failed' && !optional);
  if (streams.some(({ status }) => status === 'awaiting_approval'))
    return hasFailed ? 'failed' : 'awaiting_approval';
  return (await checkCombined(run)) && !hasFailed ? 'complete' : 'failed';
}
