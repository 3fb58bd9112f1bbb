import { UsageError } from '../core/errors.js';
import { printableLine } from '../core/text.js';
import { count } from '../protocol/wording.js';

export interface Position {
  file: string;
  /** Counted from 1. Both are 0 for a manifest that was given as an object. */
  line: number;
  column: number;
}

export interface ManifestProblem extends Position {
  message: string;
  remedy: string;
}

/** The keys and list indexes that lead to a value of the manifest. */
export type KeyPath = readonly (string | number)[];

/** Notes a problem and goes on, so that the user sees all of them at once. */
export type ReportProblem = (at: KeyPath, message: string, remedy: string) => void;

const PROBLEMS_LISTED = 100;

/** Its message lists the problems, and is safe to print. */
export class ManifestError extends UsageError {
  override readonly name: string = 'ManifestError';
  readonly problems: ManifestProblem[];

  constructor(problems: ManifestProblem[]) {
    const sorted = problems.toSorted((a, b) => a.line - b.line || a.column - b.column);
    const lines = [`The manifest has ${count(sorted.length, 'problem')}:`];
    for (const { file, line, column, message, remedy } of sorted.slice(0, PROBLEMS_LISTED)) {
      lines.push('', `${line ? `${file}:${line}:${column}` : file}: ${message}`, `  ${remedy}`);
    }
    if (sorted.length > PROBLEMS_LISTED) lines.push('', `And ${sorted.length - PROBLEMS_LISTED} more.`);
    super(lines.map(printableLine).join('\n'));
    this.problems = sorted;
  }
}

/** A user's value as messages show it. */
export function quoted(text: string): string {
  return `"${text.length > 120 ? `${text.slice(0, 120)}…` : text}"`;
}
