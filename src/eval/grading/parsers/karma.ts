import type { TestResult } from './log-parser.js';

/** Every name repeats its suites, so without a bound memory could grow with the square of the log's size. */
const MAX_PREFIX_LENGTH = 8192;

/** Tracks suites by indentation. As in the official parser, a less indented line closes one suite and opens none. */
export function* karma(lines: readonly string[]): Iterable<TestResult> {
  const prefixes: string[] = [];
  let depth = 0;
  let hasStarted = false;
  for (const line of lines) {
    if (line.startsWith('SUMMARY:')) return;
    if (line.includes('Starting browser')) {
      hasStarted = true;
      continue;
    }
    if (!hasStarted) continue;

    const text = line.trimStart();
    const indent = line.length - text.length;
    const prefix = prefixes.at(-1) ?? '';
    if (/^[✔✖]\s/.test(text)) {
      if (prefix.length > MAX_PREFIX_LENGTH) continue;
      yield [prefix + text.slice(2), text.startsWith('✔') ? 'PASSED' : 'FAILED'];
    } else if (indent > 1) {
      if (indent > depth) prefixes.push(`${prefix}${text} > `);
      if (indent < depth) prefixes.pop();
      depth = indent;
    }
  }
}
