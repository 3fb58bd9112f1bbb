import type { LogParser } from './log-parser.js';
import { asItIs, byRules, SUITE } from './shapes.js';

/** Reads PHPUnit's `--testdox`. Only a heading with its class in brackets opens a suite. Before one, the suite is `None`. */
export function testdox(tidyTitle = asItIs): LogParser {
  return byRules(
    [
      [/^(?<name>\w.+) \(.+\)$/, SUITE],
      [
        /^\s*(?<mark>[✔✘↩])\s*(?<title>.*)/,
        { '✔': 'PASSED', '✘': 'FAILED', '↩': 'SKIPPED' },
        { name: ({ suite = 'None', title = '' }) => `${suite} > ${tidyTitle(title)}` },
      ],
    ],
    { prepare: asItIs },
  );
}
