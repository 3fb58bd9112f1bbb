// The test runners of C++, C#, Swift and Dart, as SWE-rebench V2 reads them.
import { z } from 'zod';
import type { TestResult, TestStatus } from '../log-parser.js';
import { contains, groupsIn, type Groups } from '../patterns.js';
import { byRules, IF_NEW, trimmedAtEnd } from '../shapes.js';

export const testSentences = byRules([
  [/^Test\s+(?<name>.*?)\s+passed$/, 'PASSED', IF_NEW],
  [/^Test\s+(?<name>.*?)\s+(?<mark>failed|skipped)$/, { failed: 'FAILED', skipped: 'SKIPPED' }],
]);

const STATUS_WORDS: [RegExp, TestStatus][] = [
  [/\bskipped\b/i, 'SKIPPED'],
  [/\bfail(?:ed|ure)?\b/i, 'FAILED'],
  [/\b(?:ok|passed)\b/i, 'PASSED'],
];

function statusByWords({ line = '' }: Groups): TestStatus {
  return STATUS_WORDS.find(([word]) => contains(line, word))?.[1] ?? 'ERROR';
}

/** Botan's lines, then `name... word`. Any other line with a status word in it is a test's name too. */
export const statusWords = byRules([
  [
    /^(?<name>.*?)\s+ran\s+(?<count>\d+)\s+tests\s+in\s+[\d.]+\s+m?sec\s+(?<outcome>.+)/i,
    ({ outcome = '' }) => (contains(outcome, /\bfailed\b/i) ? 'FAILED' : 'PASSED'),
    { name: ({ name, count, outcome }) => `${name} ran ${count} tests ${outcome}` },
  ],
  [/^(?<line>(?:\[\d+\/\d+\]\s*)?(?<name>.*?)\s*\.{3}\s*\w+)$/, statusByWords],
  [/^(?<line>(?<name>.*\b(?:skipped|fail|failed|failure|ok|passed)\b.*))/i, statusByWords],
]);

const CTEST_WORDS: Record<string, TestStatus> = { passed: 'PASSED', skipped: 'SKIPPED' };

/** CTest usually joins `***Failed` to the dots, and such a line gives no result. */
export const ctest = byRules(
  [
    [
      /^\d+\/\d+\s+Test\s+#\d+:\s+(?<name>.+?)\s+\.+\s+(?<word>Passed|Failed|Skipped|Timeout)\b/i,
      ({ word = '' }) => CTEST_WORDS[word.toLowerCase()] ?? 'FAILED',
    ],
  ],
  { tidy: trimmedAtEnd },
);

export const xcTest = byRules([
  [
    /^Test Case '(?<name>[^']+)'\s+(?<mark>passed|failed)\s+\([\d.]+\s+seconds\)$/,
    { passed: 'PASSED', failed: 'FAILED' },
  ],
]);

export const dotnet = byRules(
  [
    [/^\[xUnit\.net\s+[\d:.]+\]\s+(?<name>.+?)\s+\[FAIL\]$/, 'FAILED'],
    [/^\s+Failed\s+(?<name>.+?)\s+\[.+\]$/, 'FAILED'],
    [/^\s+Skipped\s+(?<name>.+?)(?:\s+\[.+\])?$/, 'SKIPPED'],
    [/^\s+Passed\s+(?<name>.+?)\s+\[.+\]$/, 'PASSED', IF_NEW],
  ],
  { prepare: trimmedAtEnd },
);

const dartEvent = z.discriminatedUnion('type', [
  z.object({ type: z.literal('testStart'), test: z.object({ id: z.number(), name: z.string().min(1) }) }),
  z.object({
    type: z.literal('testDone'),
    testID: z.number(),
    result: z.string().optional(),
    hidden: z.boolean().optional(),
    skipped: z.boolean().optional(),
  }),
]);

const DART_RESULTS = new Map<unknown, TestStatus>([
  ['success', 'PASSED'],
  ['failure', 'FAILED'],
  ['error', 'ERROR'],
]);

/** Dart's JSON reporter. It gives a skipped test the result `success`, which then counts as a pass. */
export function* dartEvents(lines: readonly string[]): Iterable<TestResult> {
  const names = new Map<number, string>();
  for (const event of lines.flatMap(dartEventsOn)) {
    if (event.type === 'testStart') {
      if (!event.test.name.startsWith('loading ')) names.set(event.test.id, event.test.name);
      continue;
    }
    const name = names.get(event.testID);
    const status = DART_RESULTS.get(event.result) ?? (event.skipped && 'SKIPPED');
    if (name && status && !event.hidden) yield [name, status];
  }
}

function dartEventsOn(line: string): z.infer<typeof dartEvent>[] {
  if (!/"test(?:Start|Done)"/.test(line)) return [];
  try {
    return [JSON.parse(line.trim())].flat().flatMap((value) => dartEvent.safeParse(value).data ?? []);
  } catch {
    return [];
  }
}

const IN_DART_FILE = { name: ({ file, title }: Groups) => `${file}: ${title}` };

/** Progress lines after a package's name. A test has passed once its line comes a second time. */
export function* dartPackages(lines: readonly string[]): Iterable<TestResult> {
  const seen = new Set<string>();
  for (const line of lines.filter((each) => !/loading/i.test(each))) {
    const groups = groupsIn(
      line.trim(),
      /^\[\w+\]:\s+\d\d:\d\d\s+\+\d+:\s+(?<file>\/[^:]+\.dart):\s+(?<title>.+)/,
    );
    if (!groups) continue;
    const name = IN_DART_FILE.name(groups);
    yield [name, seen.has(name) ? 'PASSED' : 'ERROR'];
    seen.add(name);
  }
}

const DART_PROGRESS = /^\d+:\d+\s+\+\d+(?:\s+-\d+)?:\s+(?<file>\/[^:]+\.dart):\s+/.source;

/** A test that has started has passed, unless a line marks it with `[E]`. */
export const dartProgress = byRules([
  [/^\d+:\d+\s+\+\d+\s+-\d+:\s+loading\s+(?<name>\/[^:]+\.dart)\s+\[E\]$/, 'ERROR'],
  [new RegExp(String.raw`${DART_PROGRESS}(?<title>.+?)\s+\[E\]$`), 'FAILED', IN_DART_FILE],
  [new RegExp(String.raw`${DART_PROGRESS}(?<title>.*\[E\].*)`), 'FAILED', IN_DART_FILE],
  [new RegExp(`${DART_PROGRESS}(?<title>.+)`), 'PASSED', { ...IN_DART_FILE, ifNew: true }],
]);
