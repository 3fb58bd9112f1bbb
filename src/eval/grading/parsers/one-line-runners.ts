// Parsers for the test runners whose results one regular expression can read, a line at a time.
import { lineParser, type LogParser, type TestStatus } from './log-parser.js';

/** A name does not include its suite, so tests with the same title count as one. */
export const jest = matching(
  /^(?<mark>[✓✕○])\s\s*(?<name>\S.*?)(?:\s\(\d+\s*m?s\))?$/s,
  { '✓': 'PASSED', '✕': 'FAILED', '○': 'SKIPPED' },
  (name) => name.trimEnd(),
);

export const jestJson = matching(/^\[(?<mark>PASSED|FAILED)\]\s(?<name>.+)$/s, {
  PASSED: 'PASSED',
  FAILED: 'FAILED',
});

/** A number that ends a title is taken for a duration. */
export const vitest = matching(/^(?<mark>[✓×↓])\s(?<name>.+?)(?:\s(?:\d+\s*m?s?|\[skipped\]))?$/s, {
  '✓': 'PASSED',
  '×': 'FAILED',
  '↓': 'SKIPPED',
});

/** A leading dash and directives such as `# SKIP` stay in the name. */
export const tap = matching(/^(?<mark>ok|not ok) \d+ (?<name>.+)$/s, { ok: 'PASSED', 'not ok': 'FAILED' });

/** For users' own tasks. The name is the bare title, and a SKIP or TODO test does not count as a pass. */
export const tapTitles: LogParser = function* (lines) {
  for (const [text, status] of tap(lines)) {
    const directive = / # (?:(SKIP|TODO)\b|time=)/i.exec(text);
    const title = text.slice(0, directive?.index).replace(/^- /, '');
    yield [title.replace(/\\([#\\])/g, '$1'), directive?.[1] ? 'SKIPPED' : status];
  }
};

// The look-ahead rejects a line without a closing bracket at once, which keeps the match linear.
export const gotest = matching(/^--- (?<mark>PASS|FAIL|SKIP): (?=.*\)$)(?<name>.+) \(./s, {
  PASS: 'PASSED',
  FAIL: 'FAILED',
  SKIP: 'SKIPPED',
});

export const cargo = matching(/^test\s+(?<name>\S+)\s+\.\.\.\s+(?<mark>ok|FAILED)$/, {
  ok: 'PASSED',
  FAILED: 'FAILED',
});

function matching(
  pattern: RegExp,
  statusOfMark: Record<string, TestStatus>,
  tidy = (name: string): string => name,
): LogParser {
  return lineParser((line) => {
    const { mark = '', name } = pattern.exec(line.trim())?.groups ?? {};
    const status = statusOfMark[mark];
    return name && status ? [tidy(name), status] : undefined;
  });
}
