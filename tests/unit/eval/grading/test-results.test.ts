import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { PARSER_ALIASES } from '../../../../src/eval/grading/parsers/registry.js';
import { parseTestLog } from '../../../../src/eval/grading/test-results.js';
import { markedLog } from './sample-task.js';

const [P, F, E, S, X] = ['PASSED', 'FAILED', 'ERROR', 'SKIPPED', 'XFAIL'];
const parse = (text, parser) => Object.fromEntries(parseTestLog(markedLog(text), parser));
const fixture = (name) =>
  readFileSync(new URL(`../../../fixtures/test-logs/${name}.txt`, import.meta.url), 'utf8');
const cart = (statuses) =>
  Object.fromEntries(
    Object.entries(statuses).map(([name, status]) => [`test_cart.py::test_${name}`, status]),
  );
const common = { adds: P, removes: F, 'loads[/srv/data/cart.json]': P };
const whole = { ...common, 'names[red apple]': P, 'names[red - pear]': F, saves: E };

test.each([
  ['pytest', 'parse_log_pytest', cart({ ...common, 'names[red': F, rounds: X, saves: E })],
  [
    'pytest',
    'parse_log_requests',
    cart({ adds: P, removes: F, 'loads[/cart.json]': P, 'names[red': F, rounds: X, saves: E }),
  ],
  ['pytest', 'parse_log_seaborn', cart({ ...common, 'names[red': F })],
  [
    'pytest',
    'parse_log_sphinx',
    cart({
      ...common,
      'names[red apple]': P,
      'names[red': F,
      'rounds - known': X,
      'saves - RuntimeError: no database': E,
    }),
  ],
  ['pytest', 'pytest', cart({ ...whole, rounds: X })],
  ['pytest-verbose-colour', 'parse_log_astropy', cart(whole)],
  ['pytest-verbose-colour', 'pytest', cart({ ...whole, rounds: X, exports: S })],
  [
    'unittest',
    'parse_log_django',
    {
      'test_adds (cart_tests.Cart.test_adds)': P,
      'An empty cart costs nothing.': P,
      'test_exports (cart_tests.Cart.test_exports)': S,
      'test_noisy (cart_tests.Cart.test_noisy)': P,
      'test_removes (cart_tests.Cart.test_removes)': F,
      'test_saves (cart_tests.Cart.test_saves)': E,
      test_removes: F,
      test_saves: E,
    },
  ],
  ['jest', 'parse_log_jest', { adds: P, removes: F, 'skipped exports': S }],
  ['jest', 'parse_log_immutable_js', { adds: P, removes: F, 'skipped exports': S }],
  [
    'vitest',
    'vitest',
    {
      'cart.test.js > cart > adds': P,
      'cart.test.js > cart > removes': F,
      'cart.test.js > cart > exports': S,
    },
  ],
  ['node-tap', 'parse_log_tap', { '- adds': P, '- removes': F, '- exports # SKIP': P, '- cart': F }],
  ['node-tap', 'tap', { adds: P, removes: F, exports: S, cart: F }],
  ['cargo', 'cargo', { 'tests::adds': P, 'tests::removes': F }],
])('real output: %s read by %s', (name, parser, expected) => {
  expect(parse(fixture(name), parser)).toEqual(expected);
});

test.each([
  [
    'parse_log_pytest',
    'PASSED [100%]\n PASSED indented\nXPASS a\nPASSED\nprogress\rPASSED b',
    { '[100%]': P, b: P },
  ],
  [
    'parse_log_pylint',
    'PASSED a[//x/y]\nPASSED b[/x/*]\nPASSED c[1]tail',
    { 'a[//x/y]': P, 'b[/x/*]': P, 'c[1]': P },
  ],
  ['parse_log_matplotlib', 'PASSED a[MouseButton.LEFT-MouseButton.RIGHT]', { 'a[1-3]': P }],
  ['parse_log_seaborn', 'a PASSED [ 5%]\nb PASSED', { a: P }],
  [
    'parse_log_sympy',
    'test_a ok\ntest_b F\ntest_c E\ntest_d f\ntest_e ok  [OK]\n___ x/t.py:test_b ___',
    { test_a: P, test_b: F, test_c: E, 'x/t.py:test_b': F },
  ],
  [
    'parse_log_django',
    'a ... Testing against Django installed in /x\nb ... c\nno issues (0 silenced).\nok',
    { a: P, b: P },
  ],
  [
    'parse_log_django',
    'Applying sites.0002_alter_domain_unique...test_no_migrations (m.T) ... ok\nFAIL:',
    { 'test_no_migrations (m.T)': P },
  ],
  [
    'parse_log_gotest',
    '--- FAIL: TestA (0.01s)\n    --- PASS: TestA/x_(y) (0.00s)\n--- SKIP: TestB (0s)\n--- PASS: TestC',
    { TestA: F, 'TestA/x_(y)': P, TestB: S },
  ],
  ['parse_log_immutable_js', '[PASSED] a > b\n[FAILED] c\n[PENDING] d', { 'a > b': P, c: F }],
  ['parse_log_vitest', '✓ a > counts to 3\n↓ b [skipped]', { 'a > counts to': P, b: S }],
  [
    'parse_log_karma',
    '  ✔ early\nStarting browser X\n  a\n    b\n      ✔ one\n  c\n    ✖ two\nSUMMARY:\n✔ late',
    { 'a > b > one': P, 'a > two': F },
  ],
  ['parse_log_jest', '✕ same\n✓ same', { same: P }],
  ['jest', '✕ same\n✓ same', { same: F }],
])('written from the rules: %s reads %j', (parser, text, expected) => {
  expect(parse(text, parser)).toEqual(expected);
});

test('text outside the markers counts only when there are no results between them', () => {
  const names = (body) => [...parseTestLog(`PASSED outside\n${markedLog(body)}`, 'pytest').keys()];
  expect(names('PASSED inside')).toEqual(['inside']);
  expect(names('')).toEqual(['outside']);
});

test('an unknown parser is refused by name', () => {
  expect(() => parseTestLog('', 'constructor')).toThrow(/no log parser "constructor".*pytest/);
});

// A parser that took quadratic time would need hours here.
test.each([...PARSER_ALIASES, ...['pylint', 'sphinx', 'sympy', 'karma'].map((name) => `parse_log_${name}`)])(
  '%s gets through very long lines',
  (parser) => {
    const starts = ['PASSED a', '✓ a', '--- PASS: a', 'test a', 'ok 1 a'];
    const lines = starts.flatMap((start) =>
      [' ', '[', ' (', '1', ' ... '].map((unit) => `${start}${unit.repeat(200_000)}x`),
    );
    const log = markedLog(['Starting browser', ...lines].join('\n'));
    expect(parseTestLog(log, parser).size).toBeLessThanOrEqual(lines.length);
  },
);
