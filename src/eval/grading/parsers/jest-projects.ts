// How the projects of SWE-bench Multimodal read Jest's output. In all but Calypso, a test is a whole file.
import type { LogParser } from './log-parser.js';
import { namesIn, without } from './patterns.js';
import { allWith, asItIs, byRules, inSuites, linesBefore, ofText, PASS_FAIL } from './shapes.js';

export const jestFiles = byRules(
  [
    [/^(?<mark>PASS|FAIL)\s(?<name>.*)\s\([\d.]+ms\)/, PASS_FAIL],
    [/^(?<mark>PASS|FAIL)\s(?<name>.*)\s\([\d.]+\ss\)/, PASS_FAIL],
    [/^(?<mark>PASS|FAIL)\s(?<name>.*)\s\([\d.]+s\)/, PASS_FAIL],
    [/^(?<mark>PASS|FAIL)\s(?<name>.*)/, PASS_FAIL],
  ],
  { prepare: asItIs },
);

/** A file that both passed and failed has passed. */
export const grommet = ofText((text) => {
  const files = (pattern: RegExp): string[] =>
    namesIn(text, pattern).map((name) => without(name.trim(), /\s\([\d.]+\s?m?s\)$/));
  return [
    ...allWith('FAILED', files(/^FAIL\s(?<name>.*)/m)),
    ...allWith('PASSED', files(/^PASS\s(?<name>.*)/m)),
  ];
});

const calypsoTitle = byRules(
  [[/^\s*(?<mark>[✓✕])\s(?<name>.*?)(?:\(\d+ms\))?$/, { '✓': 'PASSED', '✕': 'FAILED' }]],
  { prepare: asItIs },
);

/** Reads each traced run of Jest up to its summary or its first failure's details. */
export const calypso: LogParser = ofText(function* (text) {
  const listing = text
    .split(' ./node_modules/.bin/jest ')
    .slice(1)
    .flatMap((run) => linesBefore(run.split('\n'), (line) => /^(?:Test Suites| {2}● )/.test(line)));
  for (const [suites, title, status] of inSuites(listing, calypsoTitle))
    yield [`${suites || '- '}${title}`.trim(), status];
});
