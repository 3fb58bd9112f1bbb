import { expect, test } from 'vitest';
import { findRebenchParser } from '../../../../src/eval/grading/parsers/rebench.js';
import { E, F, P, S, sample, secondsOnHostile, statusesIn, X } from './parser-samples.js';

const CASES = [
  [
    'pytest',
    'parse_log_pytest',
    {
      'test_cart.py::test_adds': P,
      'test_cart.py::test_names[red': F,
      'test_cart.py::test_loads[/srv/data/cart.json]': P,
      'test_cart.py::test_saves': E,
      'test_cart.py::test_removes': F,
    },
  ],
  [
    'pytest',
    'parse_log_pytest_v2',
    {
      '[1]': S,
      'test_cart.py::test_adds': P,
      'test_cart.py::test_names[red': F,
      'test_cart.py::test_loads[/srv/data/cart.json]': P,
      'test_cart.py::test_saves': E,
      'test_cart.py::test_removes': F,
    },
  ],
  [
    'written/pytest-timed',
    'parse_log_pytest_nebo',
    { 'a.py::t1': P, 'a.py::t2': F, 'a.py::t3': E, 'a.py::t4': S },
  ],
  [
    'pytest-v',
    'parse_log_cpp',
    {
      test_adds: P,
      test_removes: F,
      test_exports: S,
      test_saves: E,
      'test_names[red apple]': P,
      'test_names[/srv/a.json]': P,
      '====================================': E,
      _________________________: E,
    },
  ],
  ['written/sympy', 'parse_log_sympy', { 'a/b.py:test_b': F, test_a: P, test_b: F, test_c: E, test_d: P }],
  ['jest', 'parse_log_jest', { adds: P, removes: F, 'skipped exports': S }],
  ['jest-files', 'parse_log_react_pdf', { './cart.test.js': F, './total.test.js': P }],
  [
    'phpunit',
    'parse_log_phpunit',
    {
      'Cart > Adds': P,
      'Cart > Removes': F,
      'Cart > Exports': S,
      'Cart > Saves': F,
      'Cart > Names with data set "red apple"': P,
      'Cart > Names with data set "pear (green)"': F,
    },
  ],
  [
    'maven',
    'parse_log_maven',
    { 'shop.CartTest#adds': P, 'shop.CartTest#removes': F, 'shop.CartTest#exports': P },
  ],
  ['written/gradle', 'parse_log_gradle_custom', { 'shop.CartTest > sums': P, 'shop.CartTest > removes': F }],
  [
    'pytest-junit',
    'parse_combined_test_reports',
    {
      'test_cart::test_adds': P,
      'test_cart::test_removes': F,
      'test_cart::test_exports': S,
      'test_cart::test_rounds': S,
      'test_cart::test_saves': E,
      'test_cart::test_names[red apple]': P,
      'test_cart::test_names[/srv/a.json]': P,
    },
  ],
  [
    'pytest-junit',
    'parse_log_junit',
    {
      'test_cart test_adds': P,
      'test_cart test_removes': F,
      'test_cart test_exports': S,
      'test_cart test_rounds': S,
      'test_cart test_saves': E,
      'test_cart test_names[red apple]': P,
      'test_cart test_names[/srv/a.json]': P,
    },
  ],
  [
    'pytest-junit',
    'parse_log_r_junit',
    {
      'test_cart::test_adds': P,
      'test_cart::test_removes': F,
      'test_cart::test_exports': S,
      'test_cart::test_rounds': S,
      'test_cart::test_saves': E,
      'test_cart::test_names[red apple]': P,
      'test_cart::test_names[/srv/a.json]': P,
    },
  ],
  [
    'gradle-xml',
    'parse_log_gradlew_v1',
    {
      'exports (shop.CartTest)': S,
      'adds (shop.CartTest)': P,
      'saves (shop.CartTest)': F,
      'removes (shop.CartTest)': F,
      'sums (shop.TotalTest)': P,
    },
  ],
  [
    'maven-all',
    'parse_java_mvn',
    {
      'shop.TotalTest': P,
      'shop.CartTest': F,
      'shop.CartTest.saves': F,
      'shop.CartTest.removes': F,
      'CartTest.removes': F,
      CartTest: F,
      'CartTest.saves': F,
      '---NO TEST NAME FOUND YET---': F,
    },
  ],
  ['maven-all', 'parse_java_mvn_v2', { __suite__: P, cart: F, all: S }],
  ['maven-old', 'parse_logs_kotlin_junit', { 'shop.TotalTest': P, 'shop.CartTest': F }],
  ['lein', 'parse_log_lein', { 'shop.add-test': P, 'shop.remove-test': F, 'shop.save-test': E }],
  ['sbt', 'parse_log_scala', { adds: P, removes: F, exports: S, waits: S }],
  ['sbt', 'parse_log_scala_v2', { sums: P }],
  [
    'sbt',
    'parse_log_scala_v3',
    {
      'CartSpec:: adds': P,
      'CartSpec:: removes *** FAILED ***': P,
      '==2 was false (a.scala:1): exports !!! IGNORED !!!': P,
      '==2 was false (a.scala:1): waits !!! CANCELED !!!': P,
    },
  ],
  ['written/sentences', 'parse_log_cpp_v2', { adds: P, removes: F, exports: S }],
  [
    'written/sentences',
    'parse_log_cpp_v3',
    {
      'Test adds passed': P,
      'Test removes failed': F,
      'Test exports skipped': S,
      'AES ran 12 tests all ok': P,
      'DES ran 3 tests 1 FAILED': F,
      adds: P,
      removes: F,
      exports: S,
      odd: E,
    },
  ],
  ['written/ctest', 'parse_log_cpp_v4', { adds: P, removes: F, exports: S, waits: F }],
  [
    'written/dotnet',
    'parse_log_csharp',
    {
      'Shop.Cart.Adds': P,
      'Shop.Cart.Removes(a:': F,
      'Shop.Cart.Exports': S,
      'Shop.Cart.Later': S,
      'Shop.Cart.Saves': F,
    },
  ],
  ['written/xctest', 'parse_log_swift', { 'Cart.testAdds': P, 'Cart.testRemoves': F }],
  ['written/dart-json', 'parse_log_dart', { 'cart adds': P, 'cart removes': F, 'cart saves': E }],
  [
    'written/dart-packages',
    'parse_log_dart_v2',
    { '/a/cart_test.dart: adds': P, '/a/cart_test.dart: removes': E },
  ],
  [
    'written/dart-progress',
    'parse_log_dart_v3',
    { '/a/cart_test.dart: adds': P, '/a/cart_test.dart: removes': F, '/a/b_test.dart': E },
  ],
  ['written/marks', 'parse_log_js', { '[chromium]: adds': P, saves: F, sums: F, later: S }],
  ['mocha', 'parse_log_js_2', { adds: P, exports: S, saves: F, removes: F, waits: P, cart: F }],
  ['node-tap-buffered', 'parse_log_js_3', { adds: P, removes: F, exports: P, cart: F }],
  ['written/marks', 'parse_log_js_4', { adds: P, removes: F, exports: S, 'waits [Skipped]': S }],
  ['mocha', 'parse_log_npx', { adds: P, saves: F, removes: F, waits: P, cart: F }],
  [
    'minitest-spec',
    'parse_log_ruby_v1',
    {
      'CartTest::test_exports': S,
      'CartTest::test: cart should remove.': F,
      'CartTest::test_totals': P,
      'CartTest::test: cart should add.': P,
      'CartTest::test_saves': E,
    },
  ],
  [
    'minitest',
    'parse_log_ruby_v2',
    {
      'CartTest#test_exports': S,
      'CartTest#test_: cart should remove.': F,
      'CartTest#test_totals': P,
      'CartTest#test_: cart should add.': P,
      'CartTest#test_saves': F,
    },
  ],
  [
    'written/pest',
    'parse_log_php_v1',
    {
      'it adds': P,
      'it sums': P,
      'it removes': F,
      'it exports → later': S,
      'Tests\\SaveTest': F,
      'it waits (skipped)': S,
    },
  ],
  ['exunit', 'parse_log_elixir', { exports: S, adds: P, removes: F }],
  ['plenary', 'parse_lue_nvim', { 'cart adds': P, 'cart removes': F }],
  ['tasty', 'parse_log_haskell', { adds: P, removes: F }],
  ['hspec-checks', 'parse_log_haskell', { adds: P, removes: F, 'Shop.Cart, when full, removes': F }],
  [
    'written/cabal',
    'parse_log_haskell_v2',
    {
      'Shop.Cart.adds': P,
      'Shop.Cart.full.removes': F,
      'Shop.Cart.full.waits': S,
      '### Failure in: 0:a': P,
      '### Error in: 1:b.✓ sums (1ms)': P,
      '### Error in: 1:b.✗ totals': P,
      '### Error in: 1:b.x: SKIP': P,
    },
  ],
  ['alcotest', 'parse_log_ocaml', { 'cart 0 adds.': P, 'cart 2 exports.': S }],
  ['written/dune', 'parse_log_ocaml_v2', { 'cart.exe': P, 'b.exe': F }],
  ['written/columns', 'parse_log_ocaml_v3', { 'adds one': P, removes: F, later: S }],
  ['written/columns', 'parse_log_ocaml_v4', { 'cart adds': P, removes: F, exports: S, saves: E }],
  ['written/testthat-failures', 'parse_log_r', { add: P, remove: F, removes: F, saves: E }],
  [
    'r-check',
    'parse_log_r_v2',
    {
      'for file ‘cart/DESCRIPTION’': P,
      'package namespace information': P,
      'package dependencies': P,
      'if this is a source package': P,
      'if there is a namespace': P,
      'for executable files': P,
      'for hidden files and directories': P,
      'for portable file names': P,
      'for sufficient/correct file permissions': P,
      'whether package ‘cart’ can be installed': P,
      'installed package size': P,
      'package directory': P,
      'DESCRIPTION meta-information': P,
      'top-level files': P,
      'for left-over files': P,
      'index information': P,
      'package subdirectories': P,
      'R files for non-ASCII characters': P,
      'R files for syntax errors': P,
      'whether the package can be loaded': P,
      'whether the package can be loaded with stated dependencies': P,
      'whether the package can be unloaded cleanly': P,
      'whether the namespace can be loaded with stated dependencies': P,
      'whether the namespace can be unloaded cleanly': P,
      'loading without being on the library search path': P,
      'dependencies in R code': P,
      'S3 generic/method consistency': P,
      'replacement functions': P,
      'foreign function calls': P,
      'R code for possible problems': P,
      'for missing documentation entries': P,
      examples: P,
      'for unstated dependencies in ‘tests’': P,
      tests: E,
    },
  ],
  ['julia', 'parse_log_julia', { cart: E, adds: P, removes: F, exports: E }],
].map(([log, name, expected]) => ({ log, name, expected, parser: findRebenchParser(name, 2) }));

test.each(CASES)('$log read by $name', ({ log, parser, expected }) => {
  expect(statusesIn(sample(log), parser)).toEqual(expected);
});

test.each(CASES)('$name reads a hostile form of $log quickly', ({ log, parser }) => {
  expect(secondsOnHostile(sample(log), parser)).toBeLessThan(3);
});

test.each(['parse_log_pytest', 'parse_log_pytest_options', 'parse_log_pytest_v2'])(
  'only the first version of %s knows expected failures',
  (name) => {
    const log = 'PASSED a.py::one[red apple]\nXFAIL a.py::two';
    expect(statusesIn(log, findRebenchParser(name, 1))).toEqual({ 'a.py::one[red': P, 'a.py::two': X });
    expect(statusesIn(log, findRebenchParser(name, 2))).toEqual({ 'a.py::one[red': P });
  },
);

test('a form feed ends a line for some parsers only', () => {
  expect(statusesIn('✓ a\fb', findRebenchParser('parse_log_js_4', 2))).toEqual({ a: P });
  expect(statusesIn('✓ a\fb', findRebenchParser('parse_log_jest', 2))).toEqual({ 'a\fb': P });
});

test.each([
  ['parse_log_elixir', 1],
  ['parse_log_eslint', 2],
  ['constructor', 2],
])('%s is unknown in version %i', (name, version) => {
  expect(findRebenchParser(name, version)).toBeUndefined();
});
