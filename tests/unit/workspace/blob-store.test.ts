import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { Readable } from 'node:stream';
import { describe, expect, test } from 'vitest';
import { readBlob } from '../../../src/workspace/blob-store.js';
import { workbench } from './workbench.js';

test('stores a buffer and a stream under the same hash', async () => {
  using bench = workbench();
  const content = Buffer.alloc(3_000_000, 'abc');
  const blob = await bench.blobs.add(Readable.from([content.subarray(0, 7), content.subarray(7)]));
  expect(blob).toEqual({ hash: createHash('sha256').update(content).digest('hex'), size: content.length });
  expect(await bench.blobs.add(content)).toEqual(blob);
  expect((await readBlob(bench.blobs, { type: 'file', ...blob })).equals(content)).toBe(true);
});

test('keeps nothing of a stream that fails', async () => {
  using bench = workbench();
  async function* broken() {
    yield Buffer.from('half');
    throw new Error('cut off');
  }
  await expect(bench.blobs.add(broken())).rejects.toThrow('cut off');
  expect(readdirSync(bench.outside.path('blobs'))).toEqual([]);
});

test('mends a blob that a power cut left empty', async () => {
  using bench = workbench();
  const { hash } = await bench.blobs.add(Buffer.from('text'));
  writeFileSync(bench.blobs.pathOf(hash), '');
  await bench.blobs.add(Buffer.from('text'));
  expect(String(bench.blobs.read(hash))).toBe('text');
});

const DAMAGE = {
  emptied: () => '',
  'cut short': (content) => content.subarray(0, -1),
  'made longer': (content) => Buffer.concat([content, content]),
  'zeroed at its full size': (content) => Buffer.alloc(content.length),
};

describe.each([10, 3_000_000])('a blob of %i bytes', (size) => {
  const content = Buffer.alloc(size, 'abc');

  test.each(Object.keys(DAMAGE))('that is %s is never served, and is not kept', async (kind) => {
    using bench = workbench();
    const entry = { type: 'file', ...(await bench.blobs.add(content)) };
    const file = bench.blobs.pathOf(entry.hash);

    writeFileSync(file, DAMAGE[kind](content));
    await expect(readBlob(bench.blobs, entry)).rejects.toThrow(`${file} was damaged`);
    expect(existsSync(file)).toBe(false);

    writeFileSync(file, DAMAGE[kind](content));
    expect(bench.blobs.has(entry.hash)).toBe(false);
  });

  test.each(Object.keys(DAMAGE))('that is %s is stored again from the tree', async (kind) => {
    using bench = workbench({ file: content });
    const first = await bench.snapshot();
    const entry = first.tree.get('file');
    await first.pin([entry]);
    writeFileSync(bench.blobs.pathOf(entry.hash), DAMAGE[kind](content));

    const second = await bench.snapshot();
    expect((await readBlob(second.source, entry)).equals(content)).toBe(true);
    await second.pin([entry]);
    expect(readFileSync(bench.blobs.pathOf(entry.hash)).equals(content)).toBe(true);
  });
});

test.each(['', '../x', 'A'.repeat(64), `${'a'.repeat(64)}\n`])('makes no path of %j', (hash) => {
  using bench = workbench();
  expect(() => bench.blobs.pathOf(hash)).toThrow('64');
  expect(bench.blobs.has(hash)).toBe(false);
});
