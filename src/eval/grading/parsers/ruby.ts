import { byRules } from './shapes.js';

export const RUBY_MARKS = { '.': 'PASSED', F: 'FAILED', E: 'FAILED', O: 'SKIPPED', S: 'SKIPPED' };

/** Verbose output for titles that end with a full stop, as Shoulda's do. The last mark on the line counts. */
export const minitest = byRules([[/^(?<name>.+)\. .*=.*(?<mark>[.FE])/, RUBY_MARKS]]);

/** Jekyll's progress format: a scenario, then a mark for each step. */
export const cucumber = byRules([[/^(?<name>.*) \.+(?<mark>[.F])/, RUBY_MARKS]]);

export const testUnit = byRules([[/^(?:test: )?(?<name>.+):\s+(?<mark>\.|[EFO]\b)/, RUBY_MARKS]]);

/** RSpec's JSON, which the record's script turns into lines with jq. */
export const rspecLines = byRules([
  [/^(?<name>.+) - (?<mark>passed|failed)/, { passed: 'PASSED', failed: 'FAILED' }],
]);
