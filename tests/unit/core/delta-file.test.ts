import { appendFileSync, rmSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { DeltaFile, readDeltaFile } from '../../../src/core/delta-file.js';
import { tempProject } from '../../support/temp-project.js';

const VALUES = [['é'], ['é', 'b'], ['é', 'b', '😀']];

function written() {
  const folder = tempProject();
  const file = new DeltaFile(folder.path('file'));
  for (const value of VALUES) file.write(value);
  const text = folder.read('file');
  const readAs = (content, options) => (folder.write('file', content), readDeltaFile(file.path, options));
  return { ...folder, file, text, readAs };
}

test('a file that is cut at any byte of an append gives the value before it', () => {
  using stored = written();
  const bytes = Buffer.from(stored.text);
  for (let length = bytes.indexOf('\n'); length <= bytes.length; length++) {
    const wholeLines = bytes.subarray(0, length + 1).filter((byte) => byte === 10).length;
    const cut = bytes.subarray(0, length);
    expect(stored.readAs(cut)).toEqual(VALUES[wholeLines - 1]);
    // A power cut can leave the file's new size without its new content.
    if (bytes[length] !== 10)
      expect(stored.readAs(Buffer.concat([cut, Buffer.alloc(9)]))).toEqual(VALUES[wholeLines - 1]);
  }
});

test('a spoilt line before the last is damage, unless the appends were not flushed', () => {
  using stored = written();
  const spoilt = stored.text.replace('"b"', '\0\0\0');
  expect([stored.readAs(spoilt), stored.readAs(spoilt, { durable: false })]).toEqual([undefined, VALUES[0]]);
  expect(['', '["é', stored.text.slice(1)].map((text) => stored.readAs(text))).toEqual(
    Array(3).fill(undefined),
  );
});

test('plain JSON is read, however it is laid out', () => {
  using stored = written();
  for (const text of ['{"a":[1]}', '{\r\n  "a": [\r\n1\r\n]\r\n}\r\n', '\n{"a":[1]}\n\n'])
    expect(stored.readAs(text)).toEqual({ a: [1] });
});

test.for([
  ['has a torn end', (path) => appendFileSync(path, '{"items":[[0,')],
  ['is gone', rmSync],
])('a file that %s is written anew, by the same writer or the next', ([, spoil]) => {
  using stored = written();
  for (const writer of [stored.file, new DeltaFile(stored.file.path)]) {
    spoil(writer.path);
    writer.write(['é', 'c']);
    writer.write(['é', 'c', 'd']);
    expect(readDeltaFile(writer.path)).toEqual(['é', 'c', 'd']);
  }
});

test('a value that changes wholly each time does not make the file grow without end', () => {
  using stored = written();
  for (const letter of 'abcdefghijklmnop') stored.file.write([letter.repeat(1e6)]);
  expect(statSync(stored.file.path).size).toBeLessThan(10e6);
  expect(readDeltaFile(stored.file.path)[0] === 'p'.repeat(1e6)).toBe(true);
});
