import type { AttemptContext } from '../../supervisor/executor.js';
import { inEvalTerms } from '../in-eval-terms.js';

/** Turns a test run's events into lines of its log. */
export function loggingContext({
  signal,
  log,
}: {
  signal: AbortSignal;
  log(line: string): void;
}): AttemptContext {
  return {
    signal,
    checkpoint() {},
    emit(event) {
      if (event.type === 'notice') log(event.message);
      if (event.type === 'command_finished') log(`$ ${event.command}\n${event.output}`);
      if (event.type === 'connection' && event.reason) log(inEvalTerms(event.reason));
    },
  };
}
