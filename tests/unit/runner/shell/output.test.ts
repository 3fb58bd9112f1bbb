import { expect, test } from 'vitest';
import { OutputBuffer } from '../../../../src/runner/shell/output.js';

test.each([
  [0, '\n[9 bytes left out]\n'],
  [4, 'ab\n[5 bytes left out]\nhi'],
  [10, 'abcdefghi'],
])('with room for %i bytes, the start and the end are kept', (maxBytes, kept) => {
  const buffer = new OutputBuffer(maxBytes);
  for (const chunk of ['abc', 'def', 'ghi']) buffer.add(Buffer.from(chunk));
  expect(String(buffer.bytes())).toBe(kept);
});
