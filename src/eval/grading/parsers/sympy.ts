import { wordsOf, type TestResult } from './log-parser.js';

const ENDINGS = [
  [' ok', 'PASSED'],
  [' F', 'FAILED'],
  [' E', 'ERROR'],
] as const;

/** Reads the output of SymPy's `bin/test --verbose`. A name has no file, so equal names count as one test. */
export function* sympy(lines: readonly string[]): Iterable<TestResult> {
  // A failure has the heading `___ path.py:name ___`. Like the official parser, this ignores the underscores.
  for (const line of lines) {
    const inner = line.slice(line.indexOf(' ') + 1, Math.max(line.lastIndexOf(' '), 0));
    if (inner.includes('.py:')) yield [inner, 'FAILED'];
  }
  for (const untrimmed of lines) {
    const line = untrimmed.trim();
    if (!line.startsWith('test_')) continue;
    const [name] = wordsOf(line);
    const status = ENDINGS.find(([ending]) => line.endsWith(ending))?.[1];
    if (name && status) yield [name, status];
  }
}
