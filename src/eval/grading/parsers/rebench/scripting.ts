// The test runners of Ruby, PHP, Elixir and Lua, as SWE-rebench V2 reads them.
import { COLOUR, without } from '../patterns.js';
import { testdox } from '../php.js';
import { RUBY_MARKS } from '../ruby.js';
import { byRules, IF_NEW, IGNORED, PASS_FAIL, SUITE, trimmedAtEnd, worstOf, type Rule } from '../shapes.js';

export const minitestVerbose = byRules([
  [/^(?<name>.+?#.+?)\s+=\s+[\d.]+\s+s\s+=\s+(?<mark>[.FES])$/, RUBY_MARKS],
]);

/** The spec reporter of minitest-reporters. A title with a capital letter in it is not read. */
export const minitestSpec = worstOf(
  ['FAILED', 'ERROR'],
  byRules(
    [
      [/^(?<name>[A-Z][A-Za-z\d_]*)$/, SUITE],
      [
        /^\s*(?<title>test[^A-Z]+?)\s+(?<mark>PASS(?:ED)?|FAIL(?:URE)?|ERROR|SKIP(?:PED)?)(?:\s*\([\d.]+s\))?$/,
        {
          ...PASS_FAIL,
          PASSED: 'PASSED',
          FAILURE: 'FAILED',
          ERROR: 'ERROR',
          SKIP: 'SKIPPED',
          SKIPPED: 'SKIPPED',
        },
        { name: ({ suite, title = '' }) => (suite ? `${suite}::` : '') + title.trim() },
      ],
    ],
    { prepare: trimmedAtEnd },
  ),
);

export const testdoxTimed = testdox((title) => without(title, /\[\s*\d+(?:\.\d+)?\s*m?s\s*\]\s*$/i).trim());

/** Whatever follows a duration is dropped with it. */
function pestRules(mark: string, status: string, options?: Rule[2]): Rule[] {
  const titles = [/\s+(?<name>.+?)\s{2,}\d+\.?\d*s\b/, /\s+(?<name>.+)/];
  return titles.map(({ source }) => [new RegExp(`^${mark}${source}`), status, options]);
}

/** Pest, and Laravel's `artisan test`. */
export const pest = byRules(
  [
    [/^(?:___|---|Tests:|Duration:)/, IGNORED],
    [/^FAIL(?:ED)?\s+(?<name>\S.+)/i, 'FAILED'],
    ...pestRules('[⨯xX]', 'FAILED'),
    ...pestRules('-', 'SKIPPED'),
    ...pestRules('[✓✔]', 'PASSED', IF_NEW),
    [/^(?<name>.*\bskipped\b.*)/i, 'SKIPPED', IF_NEW],
  ],
  { tidy: (name) => without(name, /(?:\s+\d+(?:\.\d+)?s\s)?\s+\d+(?:\.\d+)?s\s*$/).trim() || undefined },
);

/** `mix test --trace` lists a test in the same way whether it passes or not, and numbers the failures. */
export const exUnit = byRules([
  [/^\*\s+test\s+(?<name>.*?)\s+\(skipped\)\s+\[L#\d+\]$/, 'SKIPPED'],
  [/^\d+\)\s+test\s+(?<name>.*?)\s+\([^)]+\)$/, 'FAILED'],
  [/^\*\s+test\s+(?<name>.*?)\s+\(\d+(?:\.\d+)?ms\)\s+\[L#\d+\]$/, 'PASSED', IF_NEW],
  [/^\*\s+test\s+(?<name>.*?)\s+\[L#\d+\]$/, 'PASSED', IF_NEW],
]);

/** Plenary, the test runner of Neovim's plugins. */
export const plenary = byRules(
  [
    [/^Fail(?:ed)?\s*\|\|\s*(?<name>.+)/, 'FAILED'],
    [/^Skip(?:ped)?\s*\|\|\s*(?<name>.+)/i, 'SKIPPED', IF_NEW],
    [/^Success\s*\|\|\s*(?<name>.+)/, 'PASSED', IF_NEW],
  ],
  { prepare: (line) => line.replace(COLOUR, '').trimEnd() },
);
