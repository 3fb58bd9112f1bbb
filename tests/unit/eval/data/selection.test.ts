import { expect, test } from 'vitest';
import { selectInstances } from '../../../../src/eval/data/dataset.js';
import { instance } from './records.js';

const ids = ['acme__shop-1', 'acme__shop-2', 'acme__till-3', 'acme__till-4'];
const instances = ids.map((id) => instance(id));

test.each([
  [{ ids: [] }, [0, 1, 2, 3]],
  [{ ids: [ids[2], ids[0], ids[0]] }, [0, 2]],
  [{ filter: 'till', slice: '1:' }, [3]],
  [{ slice: '-3:-1' }, [1, 2]],
  [{ slice: ':1' }, [0]],
])('%j', (selection, expected) => {
  expect(selectInstances(instances, selection)).toEqual(expected.map((at) => instances[at]));
});

test.each([
  [{ ids: ['acme_shop-2', 'till-4'] }, /nearest is acme__shop-2.\n.*nearest is acme__till-4/],
  [{ filter: '(' }, 'Invalid regular expression'],
  [{ filter: 'cart' }, 'matches none of 4'],
  [{ slice: '3' }, 'is not start:end'],
  [{ slice: '0:0' }, 'selects none of 4'],
])('%j is refused', (selection, message) => {
  expect(() => selectInstances(instances, selection)).toThrow(message);
});
