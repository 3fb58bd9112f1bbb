import type { LogParser, TestStatus } from './log-parser.js';

/**
 * For users' own tasks. tape prints a test's title as a comment, and then assertions whose names are rarely unique.
 * A test passes only once the next title or the plan shows that it did not crash.
 */
export const tape: LogParser = function* (lines) {
  let title: string | undefined;
  let status: TestStatus | undefined;
  for (const line of lines) {
    if (/^(?:# |1\.\.\d+$)/.test(line)) {
      if (title !== undefined && status === 'PASSED') yield [title, status];
      [title, status] = [line.startsWith('# ') ? line.slice(2).trim() : undefined, undefined];
    } else if (title === undefined || !/^(?:not )?ok \d/.test(line) || / # (?:SKIP|TODO)\b/i.test(line))
      continue;
    else if (line.startsWith('ok')) status ??= 'PASSED';
    else yield [title, (status = 'FAILED')];
  }
};
