import { expect, test } from 'vitest';
import { findLogParser } from '../../../../src/eval/grading/parsers/registry.js';
import { gradeLog } from '../../../../src/eval/grading/verdict.js';
import { F, P, S, sample, secondsOnHostile, statusesIn } from './parser-samples.js';
import { markedLog, sampleTask } from './sample-task.js';

const CASES = [
  [
    'redis',
    'parse_log_redis',
    { 'adds an item': P, 'removes in bulk': F, exports: S, 'saves: Tag: slow denied': S },
  ],
  ['automake', 'parse_log_jq', { adds: P, removes: F }],
  [
    'doctest',
    'parse_log_doctest',
    { 'cart > adds <a> & b': P, 'cart > removes': F, 'cart > one': P, 'cart > two': F },
  ],
  [
    'micropython',
    'parse_log_micropython_test',
    { 'cart/exports.py': S, 'cart/adds.py': P, 'cart/removes.py': F },
  ],
  [
    'googletest',
    'parse_log_googletest',
    { 'Cart.Adds': P, 'Cart.Removes': F, 'All/Sizes.Fit/0': P, 'All/Sizes.Fit/1, where GetParam() = 2': F },
  ],
  [
    'ctest-v',
    'parse_log_googletest',
    { 'Cart.Adds': P, 'Cart.Removes': F, 'All/Sizes.Fit/0': P, 'All/Sizes.Fit/1, where GetParam() = 2': F },
  ],
  [
    'maven',
    'parse_log_maven',
    { 'shop.CartTest#adds': P, 'shop.CartTest#removes': F, 'shop.CartTest#exports': P },
  ],
  [
    'ant',
    'parse_log_ant',
    { 'adds(shop.CartTest)': P, 'saves(shop.CartTest)': F, 'removes(shop.CartTest)': F },
  ],
  [
    'gradle',
    'parse_log_gradle_custom',
    { 'CartTest > adds': P, 'CartTest > saves': F, 'CartTest > removes': F, 'TotalTest > sums': P },
  ],
  ['written/gradle', 'parse_log_gradle_custom', { 'shop.CartTest > adds': P, 'shop.CartTest > removes': F }],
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
    'minitest',
    'parse_log_jekyll',
    { 'CartTest#test_: cart should remove': F, 'CartTest#test_: cart should add': P },
    { id: 'jekyll__jekyll-9141' },
  ],
  [
    'cucumber',
    'parse_log_jekyll',
    { 'features/cart.feature:2  "adds" ': P, 'features/cart.feature:6  "removes" ': F },
    { id: 'jekyll__jekyll-8761' },
  ],
  [
    'test-unit',
    'parse_log_ruby_unit',
    { test_adds: P, test_exports: S, test_removes: F, test_saves: F, 'keeps: colons': P },
  ],
  [
    'rspec',
    'parse_log_rspec_transformed_json',
    { 'adds - ./c_spec.rb[1:1]': P, 'removes - twice - ./c_spec.rb[1:2]': F },
  ],
  [
    'jest-traced',
    'parse_log_calypso',
    {
      'cart - adds (1 ms)': P,
      'cart - saves': F,
      'cart - when full - removes': F,
      'cart - when full - waits (65 ms)': P,
    },
  ],
  ['jest-files', 'parse_log_react_pdf', { './cart.test.js': F, './total.test.js': P }],
  ['jest-files', 'parse_log_grommet', { './cart.test.js': F, './total.test.js': P }],
  [
    'jest-files',
    'parse_log_lighthouse',
    { './cart.test.js': F, './total.test.js': P },
    { id: 'a', version: '5.0' },
  ],
  [
    'mocha-json-lighthouse',
    'parse_log_lighthouse',
    { 'cart adds': P, 'cart when full waits': P, 'cart saves': F, 'cart when full removes': F },
    { id: 'a', version: '2.9' },
  ],
  [
    'mocha-lighthouse',
    'parse_log_lighthouse',
    { adds: P, '- exports - saves': F, 'when full - removes': F, 'when full - waits': P },
    { id: 'a', version: '10.0' },
  ],
  ['jasmine', 'parse_log_marked', { 'cart when full removes': F, 'cart saves': F, 'cart exports': F }],
  ['mocha', 'parse_log_p5js', { 'cart:when full:removes': F }],
  ['written/noisy-mocha', 'parse_log_p5js', { 'cart:removes': F, saves: F }],
  [
    'mocha',
    'parse_log_eslint',
    {
      'saves when full 2) removes ✔ waits (63ms) 2 passing (70ms) 1 pending 2 failing 1) cart saves:': F,
      'cart when full removes:': F,
    },
  ],
  [
    'mocha',
    'parse_log_highlightjs',
    { 'cart.adds': P, '- exports.saves': F, 'when full.removes': F, 'when full.waits': P },
  ],
  [
    'mocha-json',
    'parse_log_prismjs',
    { 'cart saves': F, 'cart when full removes': F, 'cart adds': P, 'cart when full waits': P },
  ],
  ['karma-chrome', 'parse_log_chart_js', { 'cart when full removes ': F, 'cart saves ': F }],
  ['karma-plain', 'parse_log_bpmn_js', { 'cart saves ': F, 'cart when full removes ': F }],
  ['karma-plain', 'parse_log_openlayers', { 'cart saves': F, 'cart when full removes': F }],
  [
    'written/browsers',
    'parse_log_bpmn_js',
    { 'cart adds ': F, 'cart removes ': F, 'cart sums ': F, 'cart saves ': F },
  ],
  [
    'written/browsers',
    'parse_log_openlayers',
    { 'cart sums': F, 'cart saves': F, 'cart waits': F, 'cart x:': F, './cases/a/main.js': F },
  ],
  [
    'karma-spec',
    'parse_log_next',
    {
      'cart - adds': P,
      'cart - - exports - saves': F,
      'TypeError: no database - when full - removes': F,
      'Error: no - at Context.<anonymous> (tests/run.js:1:117) - waits': P,
    },
    { id: 'a', version: '1.20' },
  ],
  [
    'written/cypress',
    'parse_log_next',
    { 'Cart: removes': F, 'Cart: adds': P, 'Total: sums': P },
    { id: 'a', version: '1.27' },
  ],
  [
    'deno',
    'parse_log_quarto_cli',
    { '[smoke] > quarto render /tmp/0': P, '[unit] > removes': F, '[unit] > exports': F },
  ],
].map(([log, name, expected, task]) => ({ log, name, expected, parser: findLogParser(name, task) }));

const parse = (text, name) => statusesIn(text, findLogParser(name));

test.each(CASES)('$log read by $name', ({ log, parser, expected }) => {
  expect(statusesIn(sample(log), parser)).toEqual(expected);
});

test.each(CASES)('$name reads a hostile form of $log quickly', ({ log, parser }) => {
  expect(secondsOnHostile(sample(log), parser)).toBeLessThan(3);
});

test('a Maven result that comes before the trace of its command is still matched to it', () => {
  const log =
    '[INFO] BUILD FAILURE\n+ mvn -Dtest=A#one\n[INFO] BUILD SUCCESS\n+ mvn -Dtest=A#two\n+ mvn -Dtest=A#three';
  expect(parse(log, 'parse_log_maven')).toEqual({ 'A#one': P, 'A#two': F });
});

test.each([
  ['doctest', 'parse_log_doctest'],
  ['mocha-json', 'parse_log_prismjs'],
])('a report that is cut short gives no result: %s', (log, name) => {
  expect(parse(sample(log).slice(0, -40), name)).toEqual({});
});

test('a report that is nested without end gives no result', () => {
  const nested = '<SubCase name="a">'.repeat(100_000) + '</SubCase>'.repeat(100_000);
  expect(parse(`<doctest><TestCase name="a">${nested}</TestCase></doctest>`, 'parse_log_doctest')).toEqual(
    {},
  );
});

test('a log whose names would fill the memory gives no result', () => {
  const tests = Array.from({ length: 10_000 }, (_, index) => ` ✔ ${index}`).join('\n');
  expect(parse(`${'a'.repeat(1_000_000)} (A)\n${tests}`, 'parse_log_phpunit')).toEqual({});
  expect(Object.keys(parse(`Cart (A)\n${tests}`, 'parse_log_phpunit'))).toHaveLength(10_000);
});

test('letters and spaces beyond ASCII count as they do in Python', () => {
  expect(parse('Épicerie (Shop)\n ✔\u00a0Adds', 'parse_log_phpunit')).toEqual({ 'Épicerie > Adds': P });
});

test.each([
  ['jekyll__jekyll-8771', true],
  ['jekyll__jekyll-9141', false],
])('the task decides which runner is read: %s', (id, resolved) => {
  const failToPass = ['features/cart.feature:2  "adds" '];
  const task = sampleTask({ id, logParser: 'parse_log_jekyll', failToPass, passToPass: [] });
  expect(gradeLog(task, markedLog(sample('cucumber')), undefined).report.resolved).toBe(resolved);
});
