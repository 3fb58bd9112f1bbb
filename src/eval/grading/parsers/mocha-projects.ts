// How the projects of SWE-bench Multimodal read the output of Mocha and Jasmine. Several report failures only.
import { z } from 'zod';
import type { TestResult } from './log-parser.js';
import { groupsIn, namesIn, sectionsOf, upTo, without } from './patterns.js';
import { allWith, asItIs, byRules, inSuites, ofText, textAfterLast, trimmed } from './shapes.js';

export const marked = byRules([[/^\d+\)\s(?<name>.*)/, 'FAILED']], { prepare: asItIs, tidy: trimmed });

/** A failure is named by all that stands between its number and the line of its error. */
export const eslint = ofText((text) =>
  allWith('FAILED', namesIn(text, /\s\s\d+\)(?<name>[^]*?)\s+.*Error/).map(onOneLine)),
);

export function onOneLine(text: string): string {
  return text.replace(/\s+/g, ' ').trim();
}

/** A name holds only the latest heading, which need not be that of the test's own suite. */
export const highlightJs = ofText(function* (text) {
  let prefix = '';
  for (const line of upTo(text, /\n[ \t]*\d+ passing/).split('\n')) {
    const { tick, title } = groupsIn(line, /^\s*(?:(?<tick>[✓✔])|\d+\))(?<title>.*)/) ?? {};
    if (title !== undefined) yield [prefix + without(title, /\(\d+ms\)/).trim(), tick ? 'PASSED' : 'FAILED'];
    else if (line.startsWith('  ')) prefix = `${line.trim()}.`;
  }
});

const titles = z.array(z.object({ fullTitle: z.string() }).transform(({ fullTitle }) => fullTitle));
const jsonReport = z.object({ failures: titles, passes: titles });

/** Reads the JSON after each traced command. One report that cannot be read voids them all. */
export const prism = ofText((text) => {
  const runs = text.split('./node_modules/.bin/mocha tests/run.js --reporter json').slice(1);
  try {
    return runs.flatMap((run) => {
      const report = jsonReport.parse(JSON.parse(run.slice(run.indexOf('{'), run.lastIndexOf('}') + 1)));
      return [...allWith('FAILED', report.failures), ...allWith('PASSED', report.passes)];
    });
  } catch {
    return [];
  }
});

/** Lighthouse before version 3. The JSON is not decoded, so titles keep their escapes. */
export const lighthouseJson = ofText((text) =>
  text
    .split('./node_modules/.bin/mocha --reporter json')
    .slice(1)
    .flatMap((run) => [
      ...allWith('PASSED', titlesInList(run, 'passes', ']')),
      ...allWith('FAILED', titlesInList(run, 'failures', '],')),
    ]),
);

function titlesInList(report: string, key: string, closing: string): string[] {
  const rest = textAfterLast(report, `"${key}": [`);
  const list = rest.includes(closing) ? rest.slice(0, rest.lastIndexOf(closing)) : rest;
  return namesIn(list, /"fullTitle":\s"(?<name>.*)",\n/);
}

const specTitle = byRules([
  [/^✔\s(?<name>.*)\s\(\d+m+s\)/, 'PASSED'],
  [/^✔\s(?<name>.*)/, 'PASSED'],
  [/^\d+\)\s(?<name>.*)\s\(\d+m+s\)/, 'FAILED'],
  [/^\d+\)\s(?<name>.*)/, 'FAILED'],
]);

/** Lighthouse 9.5 to 10.2. A run's first line loses its indentation, so it names no suite. */
export const lighthouseSpec = ofText(function* (text): Iterable<TestResult> {
  for (const { body } of sectionsOf(text, /running\s\d+\stest\sfiles/)) {
    const listing = upTo(body, /\d+\spassing/).trim();
    for (const [suites, title, status] of inSuites(listing.split('\n'), specTitle))
      yield [suites + title, status];
  }
});
