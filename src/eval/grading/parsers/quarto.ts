import { textBefore, type TestResult } from './log-parser.js';
import { linesBefore } from './shapes.js';

const TEMPORARY_PATHS = [/\/tmp\/[\p{L}\p{N}_]+\.qmd/gu, /\/tmp\/[\p{L}\p{N}_]+\//gu];

/** Reads the coloured output of `deno test` for Quarto. A test whose line has no status has failed. */
export function* quarto(lines: readonly string[]): Iterable<TestResult> {
  const numbers = new Map<string, number>();
  const seen = new Set<string>();
  for (const original of linesBefore(lines, (line) => /ERRORS|failures:/.test(line))) {
    if (!/\[(?:smoke|unit)\]/.test(original)) continue;
    const line = TEMPORARY_PATHS.reduce((text, pattern) => numbered(text, pattern, numbers), original);
    if (isCommentary(line)) continue;
    const name = textBefore(line, '...').trim();
    if (line.includes('32mok')) yield [name, 'PASSED'];
    else if (line.includes('31mFAILED') || !seen.has(name)) yield [name, 'FAILED'];
    seen.add(name);
  }
}

/** Temporary paths differ from run to run, so they are numbered. All on a line get the number of the first. */
function numbered(line: string, pattern: RegExp, numbers: Map<string, number>): string {
  const path = line.match(pattern)?.[0];
  if (!path) return line;
  if (!numbers.has(path)) numbers.set(path, numbers.size);
  return line.replace(pattern, `/tmp/${numbers.get(path)}`);
}

function isCommentary(line: string): boolean {
  const isSummary = ['passed', 'failed', 'steps'].every((word) => line.includes(word));
  return isSummary || line.startsWith('test result:') || line.includes('34mINFO');
}
