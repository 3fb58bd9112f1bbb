// The test runners of C and C++ projects.
import { without } from './patterns.js';
import { byRules, ofText, PASS_FAIL } from './shapes.js';
import { descendantsOf, rootOf } from './xml.js';

/** The suite of Redis and Valkey. A failure's line ends with the test's file, which is not part of the name. */
export const redis = byRules([
  [
    /^\[(?<mark>ok|err|skip|ignore)\]:\s(?<name>.+?)(?:\s\(\d+\s*m?s\))?$/,
    { ok: 'PASSED', err: 'FAILED', skip: 'SKIPPED', ignore: 'SKIPPED' },
    { name: ({ mark, name = '' }) => (mark === 'err' ? without(name, /\s+in\s+\S+$/) : name) },
  ],
]);

/** Automake's `make check`, as jq uses it. */
export const automake = byRules([[/^(?<mark>PASS|FAIL):\s(?<name>.+)/, PASS_FAIL]]);

export const micropython = byRules([
  [/^(?<mark>pass|FAIL|skip)\s+(?<name>.+)/, { pass: 'PASSED', FAIL: 'FAILED', skip: 'SKIPPED' }],
]);

/** Anything may come before the mark, such as the number that `ctest -V` adds. */
export const googletest = byRules([
  [/^.*\[\s*(?<mark>OK|FAILED)\s*\]\s(?<name>.*)\s\(.*\)$/, { OK: 'PASSED', FAILED: 'FAILED' }],
]);

/** Reads the first report of `-s -r=xml`. Only subcases count as tests, and one fails with any assertion inside it. */
export const doctest = ofText(function* (text) {
  const [report = ''] = /<doctest[^]*/.exec(text) ?? [];
  const end = '</doctest>';
  const elements = descendantsOf(rootOf(report.slice(0, report.indexOf(end) + end.length)));

  const failing = new Set<unknown>();
  for (const element of elements.toReversed()) {
    const isFalse = element.name === 'Expression' && element.attributes.success !== 'true';
    if (isFalse || failing.has(element)) failing.add(element.parent);
  }
  const testCaseOf = new Map<unknown, string | undefined>();
  for (const element of elements) {
    const { name } = element.attributes;
    const testCase = element.name === 'TestCase' ? name : testCaseOf.get(element.parent);
    testCaseOf.set(element, testCase);
    if (element.name === 'SubCase' && testCase !== undefined)
      yield [`${testCase} > ${name}`, failing.has(element) ? 'FAILED' : 'PASSED'];
  }
});
