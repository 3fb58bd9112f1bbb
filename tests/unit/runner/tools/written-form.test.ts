import { expect, test } from 'vitest';
import { inFormOf } from '../../../../src/runner/tools/encoding.js';

const utf16 = (text) => Buffer.from(text, 'utf16le');

test.each([
  ['\ufeffa\r\nb\r\n', 'x\ny\n', '\ufeffx\r\ny\r\n'],
  ['\ufeffa\n', '\ufeffx\n', '\ufeffx\n'],
  ['a\r\nb\r\nc\n', 'x\n', 'x\r\n'],
  ['a\r\nb\nc\n', 'x\n', 'x\n'],
  ['a\r\n', 'x\r\ny\n', 'x\r\ny\n'],
  ['', 'x\r\ny\n', 'x\r\ny\n'],
  ['\0\r\n', 'x\n', 'x\n'],
  [utf16('\ufeffa\r\n'), 'é\n', utf16('\ufeffé\r\n')],
])('over %j, %j is written as %j', (old, content, expected) => {
  expect(inFormOf(Buffer.from(old), content)).toEqual(Buffer.from(expected));
});
