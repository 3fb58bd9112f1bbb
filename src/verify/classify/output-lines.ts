import { stripVTControlCharacters } from 'node:util';

/** Patterns only ever see this much of a line, which keeps their cost linear in the size of the output. */
const MAX_LINE_LENGTH = 400;

/** Lines that repeat source code, a test's title or a compared value, and so may mention any error at all. */
const QUOTATIONS = [
  /^(?:> )?\d* ?\|/,
  /^(?:[-+>✓✔√×✕] |● .* › |Expected\b|Received\b|(?:not )?ok \d|# Subtest:)/,
  /^(?:FAIL .* > |FAILED \S+::|assert |raise |except |with pytest\.)/,
  /^npm warn /i,
];

/** Without colour, indentation, pytest's `E` margin or TAP's `#` before an error. */
export function plainLine(line: string): string {
  return stripVTControlCharacters(line.slice(0, MAX_LINE_LENGTH))
    .trim()
    .replace(/^E\s+|^# (?=\w*Error\b)/, '')
    .replace(/\s+/g, ' ');
}

/** The distinct lines, each in its plain form. */
export function plainLines(output: string): string[] {
  return [...new Set(output.split(/[\r\n]+/).map(plainLine))];
}

/** Whether the tool speaks for itself in this line. */
export function isDiagnostic(line: string): boolean {
  return !QUOTATIONS.some((pattern) => pattern.test(line));
}
