import fc from 'fast-check';
import { expect, test } from 'vitest';
import { applyDelta, deltaOf, DeltaSource } from '../../../src/core/json-delta.js';
import { noise } from '../../support/long-conversation.js';

// Few names and few values, so that one value has much in common with the next.
const name = fc.constantFrom('a', 'b', 'c', '2', '1', '__proto__', 'constructor', 'set', 'add');
const longText = fc
  .array(fc.constantFrom('\n', 'line\n', 'x'.repeat(1023), '😀', noise(1, 20)), { maxLength: 8 })
  .map((parts) => parts.join(''));
const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom(null, undefined, 0, 1, NaN, 'a', true, new Date(0)),
    longText,
    tie('list'),
    tie('object'),
  ),
  list: fc.array(tie('value'), { maxLength: 6 }),
  object: fc.array(fc.tuple(name, tie('value')), { maxLength: 5 }).map(Object.fromEntries),
}));

test('a reader of the deltas gets the same JSON, with its fields in the same order', () => {
  fc.assert(
    fc.property(fc.array(value, { maxLength: 6 }), (values) => {
      const source = new DeltaSource();
      let read;
      for (const each of values) {
        read = applyDelta(read, JSON.parse(JSON.stringify(source.next({ each }))));
        expect(JSON.stringify(read)).toBe(JSON.stringify({ each }));
      }
    }),
    { numRuns: 2000 },
  );
});

test('a change in place is seen', () => {
  const [source, state] = [new DeltaSource(), { refused: ['a'] }];
  const first = applyDelta(undefined, source.next(state));
  state.refused.push('b');
  expect([first, applyDelta(first, source.next(state))]).toEqual([{ refused: ['a'] }, state]);
});

const items = Array.from({ length: 200 }, (_, index) => ({ text: noise(index, 2) }));
test.for([
  ['a list that loses its start', items, items.slice(50)],
  ['a list that changes at both ends', items, [0, ...items.slice(1, -1), 1]],
  ['a text that changes at both ends', noise(0, 300), `first\n${noise(0, 299)}last\n`],
])('the delta of %s is small', ([, before, after]) => {
  const delta = deltaOf(before, after);
  expect(JSON.stringify(delta).length).toBeLessThan(200);
  expect(applyDelta(before, delta)).toEqual(after);
});

test.for([
  [[1], { items: [[0, 2]] }],
  [[1], { items: Array(2).fill([0, 1]) }],
  ['text', { text: Array(2).fill([0, 4]) }],
  ['text', { items: [] }],
  [[], { fields: [] }],
  [{}, {}],
])('%j does not take %j', ([before, delta]) => {
  expect(() => applyDelta(before, delta)).toThrow(RangeError);
});
