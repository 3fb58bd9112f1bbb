// Haskell's test runners, as SWE-rebench V2 reads them.
import type { TestResult, TestStatus } from '../log-parser.js';
import { COLOUR, groupsIn } from '../patterns.js';
import { byRules, IF_NEW, IGNORED, linesBefore, Outline, PASS_FAIL, trimmed } from '../shapes.js';

/** Tasty, Hspec and HUnit. A name has no suite. */
export const haskellLines = byRules(
  [
    [/Test suite |Linking |Building |Running {2}/, IGNORED],
    [
      /^\s*(?<name>.+?)\s*:\s*(?<mark>OK|PASS|FAIL|ERROR|SKIP|PENDING)\b/,
      { ...PASS_FAIL, OK: 'PASSED', ERROR: 'ERROR', SKIP: 'SKIPPED', PENDING: 'SKIPPED' },
    ],
    [/^\s+(?<name>.+?)\s+\[[✓✔]\]$/, 'PASSED', IF_NEW],
    [/^\s+(?<name>.+?)\s+\[[✗✘]\]$/, 'FAILED'],
    [/^\s*[✓✔]\s+(?<name>.+?)(?:\s+\(.*\))?$/, 'PASSED', IF_NEW],
    [/^\s*(?:[✗✘]|\d+\))\s+(?<name>.+)/, 'FAILED'],
    [/^###\s+(?<mark>Failure|Error)\s+in:\s+(?<name>.+)/, { Failure: 'FAILED', Error: 'ERROR' }],
  ],
  { prepare: (line) => line.replace(COLOUR, '').trimEnd(), tidy: trimmed },
);

const BUILD_MESSAGE =
  /(?:Download|Build|Install|Start|Preprocess|Configur|Link)ing|Completed|Resolving dependencies|Build profile|In order, the following will be built|Error:|Test suite |Running /;
const END_OF_FAILURES = /^(?:To rerun use:|Randomized with seed|Finished in |Test suite )/;
const GOLDEN_NOTE = "Golden and Actual output didn't change";

const numberedFailures = byRules([[/^\d+\)\s+(?<name>.*)/, 'FAILED']], {
  tidy: (path) => path.split(',').map(trimmed).join('.'),
});

/** Hspec's tree without marks. Every line that has no deeper line below it is a test. */
export function* hspecTree(lines: readonly string[]): Iterable<TestResult> {
  const listing = linesBefore(lines, (line) => line.trim() === 'Failures:');
  const tree = listing.slice(startOfTree(lines)).filter((line) => !['', GOLDEN_NOTE].includes(line.trim()));
  const outline = new Outline('.');
  for (const [index, line] of tree.entries()) {
    const [title, status] = hspecResult(line.trim());
    outline.open(title, Math.floor(spacesBefore(line) / 2));
    if (spacesBefore(tree[index + 1] ?? '') <= spacesBefore(line))
      yield [outline.prefix.slice(0, -1), status];
  }
  yield* numberedFailures(
    linesBefore(lines.slice(listing.length), (line) => END_OF_FAILURES.test(line.trim())),
  );
}

/** After Cabal's announcement, or else at the first unindented line that looks like a module's name. */
function startOfTree(lines: readonly string[]): number {
  const announcement = lines.findIndex(
    (line) => line.startsWith('Test suite ') && line.includes(': RUNNING...'),
  );
  if (announcement >= 0) return announcement + 1;
  const module = lines.findIndex(
    (line) => !line.startsWith(' ') && line.includes('.') && !BUILD_MESSAGE.test(line),
  );
  return Math.max(module, 0);
}

function hspecResult(text: string): [title: string, TestStatus] {
  const failed = groupsIn(text, /^(?<name>.*?)\s+FAILED\s*\[\d+\]$/)?.name;
  if (failed) return [failed, 'FAILED'];
  const pending = groupsIn(text, /^(?<name>.*?)\s+(?:PENDING|SKIPPED)\b/i)?.name;
  return pending ? [pending, 'SKIPPED'] : [text, 'PASSED'];
}

function spacesBefore(line: string): number {
  return line.search(/[^ ]|$/);
}
