import { StreamError } from '../../errors.js';

const OPT_OUT =
  'Dependencies are installed without being asked for. If this stream needs none, or installs them in its own ' +
  '`setup`, set `sandbox.dependencies: none` on the stream or for the whole manifest.';

const RUNS_AGAIN =
  'It passes on the untouched tree. Verify runs it again on the tree that would land, as a fresh checkout would.';

const REPEATABLE = 'If it can run only once, make it repeatable (as `mkdir -p` is), or move it to the work.';

/**
 * Adds what the command's own output cannot know. `automatic` is the command that failed, if it
 * was chosen for the project and not written in the manifest.
 */
export function explainSetupFailure(
  error: StreamError,
  automatic: string | undefined,
  hints: string[],
  isChanged = false,
): StreamError {
  const message = automatic
    ? error.message.replace(`\`${automatic}\` failed`, "for the project's dependencies failed")
    : error.message;
  const closing = isChanged ? [RUNS_AGAIN, ...(automatic ? [] : [REPEATABLE])] : automatic ? [OPT_OUT] : [];
  return new StreamError(error.category, [message, ...hints, ...closing].join('\n'), {
    cause: error,
    ...error.details,
  });
}
