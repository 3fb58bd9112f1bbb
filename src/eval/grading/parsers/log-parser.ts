/**
 * `PASSED`, `FAILED`, `SKIPPED`, `ERROR` or `XFAIL`. The official pytest parsers also let through any
 * word that merely begins with one of these, such as `ERROR:`.
 */
export type TestStatus = string;
export type TestResult = [name: string, status: TestStatus];

/** Yields results in the order in which they count: a later one replaces an earlier one of the same name. */
export type LogParser = (lines: readonly string[]) => Iterable<TestResult>;

export const STATUSES: readonly TestStatus[] = ['PASSED', 'FAILED', 'SKIPPED', 'ERROR', 'XFAIL'];

export function isPass(status: TestStatus | undefined): boolean {
  return status === 'PASSED' || status === 'XFAIL';
}

export function isFailure(status: TestStatus | undefined): boolean {
  return status === 'FAILED' || status === 'ERROR';
}

/** A parser for runners that give each result on one line. */
export function lineParser(read: (line: string) => TestResult | undefined): LogParser {
  return function* (lines) {
    for (const line of lines) {
      const result = read(line);
      if (result) yield result;
    }
  };
}

/** A lone carriage return ends a line too, as it does when Python reads a file. */
export function linesOf(text: string): string[] {
  return text.split(/\r\n?|\n/);
}

export function wordsOf(line: string): string[] {
  return line.match(/\S+/g) ?? [];
}

/** The text before the first separator, or all of it. */
export function textBefore(text: string, separator: string): string {
  const index = text.indexOf(separator);
  return index < 0 ? text : text.slice(0, index);
}
