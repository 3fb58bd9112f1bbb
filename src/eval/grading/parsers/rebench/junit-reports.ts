// Four ways to find JUnit XML reports in a log. They differ in how a test is named.
import type { XmlElement } from '@rgrove/parse-xml';
import type { TestResult, TestStatus } from '../log-parser.js';
import { matchesIn } from '../patterns.js';
import { ofText } from '../shapes.js';
import { childrenOf, descendantsOf, rootOf } from '../xml.js';

const STATUS_OF_TAG = { failure: 'FAILED', error: 'ERROR', skipped: 'SKIPPED' };
type Tag = keyof typeof STATUS_OF_TAG;

/** How far a `testcase` that is never closed is taken to reach. */
const UNCLOSED_LENGTH = 4096;

export const combinedReports = ofText((text) =>
  [...reportsIn(text)].flatMap(testCasesIn).map((test): TestResult => {
    const { classname = 'None', name = 'None' } = test.attributes;
    return [`${classname}::${name}`, statusOf(test, ['failure', 'skipped', 'error'])];
  }),
);

/** Only the first report counts. */
export const testthatReport = ofText((text) => {
  const [report = /<\?xml[^]*/.exec(text)?.[0] ?? ''] = reportsIn(text);
  return descendantsOf(rootOf(report))
    .filter(({ name }) => name === 'testsuite')
    .flatMap(childrenOf)
    .filter(isTestCase)
    .map((test): TestResult => {
      const { classname, name = '' } = test.attributes;
      return [classname ? `${classname}::${name}` : name, statusOf(test, ['failure', 'error', 'skipped'])];
    });
});

/** Gradle writes one `testsuite` to a file. */
export function* gradleReports(lines: readonly string[]): Iterable<TestResult> {
  let start: number | undefined;
  for (const [index, line] of lines.entries()) {
    if (line.trimStart().startsWith('<?xml')) start = index;
    if (start === undefined || !line.trimStart().startsWith('</testsuite>')) continue;
    for (const test of testCasesIn(lines.slice(start, index + 1).join('\n'))) {
      const { classname, name = '' } = test.attributes;
      yield [
        classname && name ? `${name} (${classname})` : name,
        statusOf(test, ['skipped', 'failure', 'error']),
      ];
    }
    start = undefined;
  }
}

/** Needs no well-formed document, and leaves entities such as `&quot;` in names. */
export const looseTestCases = ofText(function* (text) {
  const lastClosing = text.lastIndexOf('</testcase>');
  let readUpTo = 0;
  for (const { groups, start, end } of matchesIn(text, /<testcase\b(?<inside>[^>]*)>/)) {
    if (start < readUpTo) continue;
    const { inside = '' } = groups;
    const pairs = Array.from(matchesIn(inside, /(?<key>\w+)="(?<value>[^"]*)"/), (pair) => pair.groups);
    const [name, classname] = ['name', 'classname'].map(
      (key) => pairs.findLast((pair) => pair.key === key)?.value,
    );
    if (!name) continue;
    let content = '';
    if (!inside.trimEnd().endsWith('/')) {
      const isClosed = end <= lastClosing;
      if (isClosed) readUpTo = text.indexOf('</testcase>', end);
      content = text.slice(end, isClosed ? readUpTo : end + UNCLOSED_LENGTH);
    }
    const status = Object.entries(STATUS_OF_TAG).find(([tag]) => content.includes(`<${tag}`))?.[1];
    yield [classname ? `${classname} ${name}`.trim() : name, status ?? 'PASSED'];
  }
});

function* reportsIn(text: string): Iterable<string> {
  const closing = '</testsuites>';
  for (const part of text.split(closing).slice(0, -1))
    if (part.includes('<?xml')) yield part.slice(part.indexOf('<?xml')) + closing;
}

function testCasesIn(report: string): XmlElement[] {
  return descendantsOf(rootOf(report)).filter(isTestCase);
}

function isTestCase({ name }: XmlElement): boolean {
  return name === 'testcase';
}

/** The first of `tags` that the test holds decides. */
function statusOf(test: XmlElement, tags: Tag[]): TestStatus {
  const tag = tags.find((each) => childrenOf(test).some(({ name }) => name === each));
  return tag ? STATUS_OF_TAG[tag] : 'PASSED';
}
