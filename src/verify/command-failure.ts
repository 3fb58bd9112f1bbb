import { type ErrorCategory, type Stage, StreamError } from '../errors.js';
import type { CommandOutcome, Phase } from '../events.js';
import type { FailedLine } from '../protocol/runner-calls.js';
import { limitMessage } from '../sandbox/limit-message.js';
import { classifyOutput } from './classify/classify-output.js';
import { failureExcerpt } from './failure-excerpt.js';
import { headAndTail } from './head-and-tail.js';
import { sandboxHints } from './sandbox-hints.js';

const EXCERPT = { lines: 30, characters: 3000 };
/** For all failed commands together. A fix stream's brief has room for this much without cutting it again. */
const EVIDENCE_CHARACTERS = 15_000;

export interface FinishedCommand extends CommandOutcome {
  /** The parts of `output`: stdout and stderr, without an empty one. */
  outputs: string[];
  /** Shown before the output of a failure. */
  note?: string;
  /** Whether it fails without the change too. Shown after the output. */
  comparison?: string;
  /** In a script of several lines. */
  failedLines?: FailedLine[];
}

/** `isChanged` says that an install or a setup ran on the stream's change. */
export function commandFailure(
  phase: Phase,
  failed: FinishedCommand[],
  stage?: Stage,
  isChanged = false,
): StreamError {
  const subject = {
    prepare: 'The install command',
    setup: 'The setup command',
    work: stage ? `The ${stage} command` : 'The command',
    verify: `The ${stage ?? 'verify'} command`,
    land: '',
  }[phase];
  const runsTheChange = phase === 'work' || phase === 'verify';
  const describe = (outcome: FinishedCommand): string =>
    [
      `${subject} \`${headAndTail(outcome.command, EXCERPT.characters)}\` failed: ${cause(outcome)}.`,
      ...(outcome.failedLines ?? []).map(({ line }) => `This line failed: ${line}`),
      outcome.note,
      ...outcome.outputs.map((output, _, { length: parts }) =>
        failureExcerpt(output, { lines: EXCERPT.lines / parts, characters: EXCERPT.characters / parts }),
      ),
      outcome.comparison,
      ...(runsTheChange ? sandboxHints(outcome) : []),
    ]
      .filter(Boolean)
      .join('\n');
  const category = (): ErrorCategory => {
    if (failed.some(({ limit }) => limit)) return 'limit';
    if (failed.some(({ timedOut }) => timedOut)) return 'timeout';
    const { command, output } = failed[0]!;
    if (isChanged && phase === 'prepare') return 'dependency';
    return runsTheChange || isChanged ? classifyOutput({ command, output, stage }) : 'environment';
  };
  const characters = Math.max(EXCERPT.characters, EVIDENCE_CHARACTERS / failed.length);
  const evidence = failed.map(({ command, note, output }) => {
    const opening = note ? `${headAndTail(note, characters / 2)}\n\n` : '';
    return { command, output: opening + failureExcerpt(output, { characters: characters - opening.length }) };
  });
  return new StreamError(category(), failed.map(describe).join('\n'), { stage, evidence });
}

function cause({ limit, timedOut, signal, exitCode }: CommandOutcome): string {
  if (limit) return limitMessage(limit);
  if (timedOut) return limitMessage('time');
  return signal ? `${signal} ended it (exit code ${exitCode})` : `exit code ${exitCode}`;
}
