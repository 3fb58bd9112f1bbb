// How the projects of SWE-bench Multimodal read the output of Karma and Cypress. All but Next report failures only.
import type { LogParser } from './log-parser.js';
import { onOneLine } from './mocha-projects.js';
import { namesIn, sectionsOf, without, withoutTerminalCodes } from './patterns.js';
import { allWith, asItIs, byRules, inSuites, linesBefore, ofText, textAfterLast } from './shapes.js';

/** A name keeps the space that comes before `FAILED`. */
export const chartJs: LogParser = (lines) =>
  failuresIn([/Chrome\s[\d.]+[ \t]\(.+?\)[ \t](?<name>.*)FAILED$/m])(lines.map(withoutTerminalCodes));

export const bpmnJs = failuresIn([
  // `2K` ends the code with which Karma clears its progress line.
  /2KPhantomJS\s[\d.]+\s\(Linux\s(?:[\d.]+|x86_64)\)\s(?<name>.*)FAILED\n/,
  /Chrome\sHeadless\s.*\s\(Linux\sx86_64\)\s(?<name>.*)FAILED\n/,
  /HeadlessChrome\s[\d.]+\s\(Linux\s[\d.]+\)\s(?<name>.*)FAILED\n/,
]);

/** OpenLayers runs Karma, Mocha and a comparison of rendered images. */
export const openLayers = failuresIn(
  [
    /Chrome\sHeadless\s[\d.]+\s\(Linux\s\S+\)\s(?<name>.*)\sFAILED\n/,
    /Chrome\s[\d.]+\s\(Linux\s\S+\)\s(?<name>.*)FAILED\n/,
    /^\s\s\d+\)(?<name>[^]*?)Error:/m,
    /^case\s(?<name>.*):\smismatch/m,
  ],
  onOneLine,
);

function failuresIn(patterns: RegExp[], tidy = asItIs): LogParser {
  return ofText((text) => allWith('FAILED', patterns.flatMap((pattern) => namesIn(text, pattern)).map(tidy)));
}

const karmaTitle = byRules(
  [
    [/✗\s*(?<name>.*)/, 'FAILED'],
    [/✓\s*(?<name>.*)/, 'PASSED'],
  ],
  { prepare: asItIs },
);

/** Alibaba's Next, with Karma's spec reporter. Each traced `xvfb-run` starts a run. */
export const nextKarma = ofText(function* (coloured) {
  const text = without(withoutTerminalCodes(coloured), /AssertionError:\s+#[^]*?\n\n/);
  const listing = text
    .split(' xvfb-run ')
    .slice(1)
    .map((run) => textAfterLast(run, 'Starting browser Chrome').split('\n'))
    .flatMap((lines) => linesBefore(lines, (line) => line.startsWith('TOTAL')))
    .filter((line) => !/^(?:ERROR|LOG|WARN|Check|in)/.test(line.trimStart()));
  for (const [suites, title, status] of inSuites(listing, karmaTitle)) yield [suites + title, status];
});

/** Next 1.27. Only the tests directly in a file's first suite count, and a pass must have a duration. */
export const nextCypress = ofText(function* (text) {
  for (const { groups, body } of sectionsOf(text, /Running:.*\)\n\n\n\s\s(?<suite>.*)\n/)) {
    const titled = (pattern: RegExp): string[] =>
      namesIn(body, pattern).map((title) => `${groups.suite}: ${title.trim()}`);
    yield* allWith('FAILED', titled(/^\s{4}\d+\)\s(?<name>.*)/m));
    yield* allWith('PASSED', titled(/^\s{4}✓\s(?<name>.*)\(/m));
  }
});
