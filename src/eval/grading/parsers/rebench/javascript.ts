// JavaScript's test runners, as SWE-rebench V2 reads them.
import type { TestResult } from '../log-parser.js';
import { groupsIn, without, type Groups } from '../patterns.js';
import { asItIs, byRules, IF_NEW, PASS_FAIL, trimmed, trimmedAtEnd, type Rule } from '../shapes.js';

/** Undefined if nothing else is left. */
function withoutDuration(title: string): string | undefined {
  return without(title, /(?:\(\s*)?\d+(?:\.\d+)?\s*m?s\s*\)?\s*$/i).trim() || undefined;
}

/** Unlike in SWE-bench, a title keeps the spaces around it. */
export const jestUntrimmed = byRules([
  [/^(?<mark>[✓✕○])\s(?<name>.+?)(?:\s\(\d+\s*m?s\))?$/, { '✓': 'PASSED', '✕': 'FAILED', '○': 'SKIPPED' }],
]);

export const jestFilesTrimmed = byRules(
  [[/^(?<mark>PASS|FAIL)\s(?<name>.*?)(?:\s\([\d.]+\s*m?s\))?$/, PASS_FAIL]],
  { prepare: asItIs, tidy: trimmedAtEnd },
);

const MOCHA_PASS_OR_SKIP: Rule[] = [
  [/^✔\s+(?<name>.*)/, 'PASSED', IF_NEW],
  [/^-\s+(?<name>.*)/, 'SKIPPED'],
];

export const mocha = byRules([...MOCHA_PASS_OR_SKIP, [/^\d+\)\s+(?<name>.*)/, 'FAILED']], {
  tidy: withoutDuration,
});

/** A numbered line is a failure only if it ends with a colon, or follows `[W]`. */
export const mochaHeadings = byRules(
  [...MOCHA_PASS_OR_SKIP, [/^\d+\)\s+(?<name>.*):$/, 'FAILED'], [/^\[W\]\s*\d+\)\s+(?<name>.*)/, 'FAILED']],
  { tidy: withoutDuration },
);

/** Knows no skipped tests, and lets a later pass replace a failure. */
export const mochaLatest = byRules(
  [
    [/^✔\s+(?<name>.+?)(?:\s+\(\d+(?:ms)?\))?$/, 'PASSED'],
    [/^\d+\)\s+(?<name>.+?)(?:\s+\([^)]+\))?$/, 'FAILED'],
  ],
  { tidy: trimmed },
);

/** A title may follow a tag such as `[chromium]:`. */
function untagged({ name = '' }: Groups): string {
  return without(name, /^(?:\[.*?\]:\s*)?:?/);
}

const SKIP_NOTE = /\(skipped\)|\[(?:skip|skipped|pending|todo)\]/;

/** Any runner that starts a result with a tick, a cross or a circle. */
export const anyMarks = byRules(
  [
    [/^[✔✓]\s*(?<name>.*)/, 'PASSED', { name: untagged, ifNew: true }],
    [/^[✘✖×]\s*(?<name>.*)/, 'FAILED', { name: untagged }],
    [/^[○◌◦⚪]\s*(?<name>.*)/, 'SKIPPED', { name: untagged }],
    [
      new RegExp(`^(?<name>.*(?:${SKIP_NOTE.source}).*)`, 'i'),
      'SKIPPED',
      { name: ({ name = '' }) => without(name, SKIP_NOTE) },
    ],
  ],
  { tidy: withoutDuration },
);

/** node-tap's buffered subtests, which stand in braces. A directive is dropped, so a skipped test passes. */
export function* nestedTap(lines: readonly string[]): Iterable<TestResult> {
  const prefixes: string[] = [];
  const seen = new Set<string>();
  for (const line of lines.map(trimmed)) {
    if (/^\}+$/.test(line)) prefixes.length = Math.max(prefixes.length - line.length, 0);
    const opens = line.endsWith('{');
    const { not, text = '' } =
      groupsIn(
        opens ? line.slice(0, -1).trimEnd() : line,
        /^(?<not>not )?ok\s+\d+\s+-\s+(?<text>.*?)(?:\s+#.*)?$/,
      ) ?? {};
    const title = withoutDuration(text);
    if (!title) continue;
    const name = (prefixes.at(-1) ?? '') + title;
    if (/# (?:skip|todo)/i.test(text)) yield [name, 'SKIPPED'];
    else if (not || !seen.has(name)) yield [name, not ? 'FAILED' : 'PASSED'];
    seen.add(name);
    if (opens) prefixes.push(`${name} :: `);
  }
}
