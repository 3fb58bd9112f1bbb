import { Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import { extract } from 'tar-stream';
import { expect, test } from 'vitest';
import { type ArchiveEntry, archiveOf, contentEntry, folderEntry } from '../../../src/sandbox/archive.js';

const streamed = (size: number): ArchiveEntry => ({
  ...contentEntry('streamed', ''),
  size,
  content: () => Readable.from([Buffer.from('ab'), Buffer.from('c')]),
});

test('another reader finds every name, link and content', async () => {
  // Around the lengths at which a name needs an extension, and its record one more digit.
  const names = [1, 98, 99, 987, 988, 989, 990].map((length) => `é${'n'.repeat(length)}`);
  const entries: ArchiveEntry[] = [
    folderEntry('/folder', 'shared'),
    ...names.map((name) => contentEntry(name, name.repeat(100))),
    ...names.map((name): ArchiveEntry => ({ ...contentEntry('link', name), type: 'symlink' })),
    streamed(3),
  ];
  const tar = await buffer(archiveOf(entries));
  const reader = extract();
  reader.end(tar);
  const found = [];
  for await (const entry of reader) {
    const content = await text(entry);
    found.push([entry.header.name, entry.header.linkname ?? content]);
  }

  expect(found).toEqual([
    ['folder', ''],
    ...names.map((name) => [name, name.repeat(100)]),
    ...names.map((name) => ['link', name]),
    ['streamed', 'abc'],
  ]);
});

test.each([2, 4])('a stream of 3 bytes that is said to have %i fails the archive', async (size) => {
  await expect(buffer(archiveOf([streamed(size)]))).rejects.toThrow('Size mismatch');
});

test("a file that cannot be read fails the archive with the reader's own error", async () => {
  const error = new Error('It changed.');
  const content = () =>
    Readable.from(
      (async function* () {
        yield Buffer.from('a');
        throw error;
      })(),
    );
  await expect(buffer(archiveOf([{ ...streamed(3), content }]))).rejects.toBe(error);
});

test('a time keeps its fraction of a second', async () => {
  const tar = await buffer(archiveOf([{ ...contentEntry('a', ''), mtime: 1_700_000_000.25 }]));
  expect(tar.toString()).toContain('mtime=1700000000.250');
});
