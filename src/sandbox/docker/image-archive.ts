// Makes an image by loading one more layer onto another. Copying the files into a container and committing it would
// unpack each file twice, and on containerd's store it would also read the whole image.

import { createHash, randomUUID } from 'node:crypto';
import { createReadStream, createWriteStream, statSync } from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type Dockerode from 'dockerode';
import { hashOf } from '../../workspace/blob-store.js';
import { type ArchiveEntries, type ArchiveEntry, archiveOf, contentEntry } from '../archive.js';
import type { Engine } from './engine/engine.js';
import { followProgress } from './images/image.js';

const BUFFER = { highWaterMark: 1024 * 1024 };
const EMPTY_TAR = Buffer.alloc(1024);

interface NewImage {
  base: Dockerode.ImageInspectInfo & { Variant?: string };
  tag: string;
  labels: Record<string, string>;
  entries: ArchiveEntries;
}

/** Sends the format of `docker save`, and returns the image's id. `folder` is for a temporary file. */
export async function loadImage(engine: Engine, image: NewImage, folder: string): Promise<string> {
  const { base, tag, labels, entries } = image;
  const layer = await writeLayer(entries, join(folder, randomUUID()));
  const inherited = base.RootFS.Layers ?? [];
  const layers = [...inherited, layer.digest];
  const created = new Date().toISOString();
  const config = JSON.stringify({
    created,
    os: base.Os,
    architecture: base.Architecture,
    variant: base.Variant,
    config: { ...base.Config, Labels: { ...base.Config.Labels, ...labels } },
    rootfs: { type: 'layers', diff_ids: layers },
    history: layers.map(() => ({ created })),
  });
  // An engine reads no layer that it has unpacked already, but containerd wants a file for each. One that did read
  // the empty stand-in would refuse it for its digest.
  const Layers = [...inherited.map(() => 'inherited.tar'), layer.entry.path];
  const archive = archiveOf([
    contentEntry('inherited.tar', EMPTY_TAR),
    layer.entry,
    contentEntry('config.json', config),
    contentEntry('manifest.json', JSON.stringify([{ Config: 'config.json', RepoTags: [tag], Layers }])),
  ]);
  await followProgress(await engine.docker.loadImage(archive, { quiet: true }));

  // Only the classic store names an image after its configuration. Elsewhere another run may have moved the tag.
  const name = 'Descriptor' in base ? tag : `sha256:${hashOf(Buffer.from(config))}`;
  const { Id, RootFS } = await engine.docker.getImage(name).inspect();
  if (RootFS.Layers?.join() !== layers.join()) throw new Error(`${tag} is another image.`);
  return Id;
}

async function writeLayer(
  entries: ArchiveEntries,
  file: string,
): Promise<{ entry: ArchiveEntry; digest: string }> {
  const hasher = createHash('sha256');
  const tar = archiveOf(entries).on('data', (chunk: Buffer) => hasher.update(chunk));
  await pipeline(tar, createWriteStream(file, BUFFER));
  const { size } = statSync(file);
  return {
    entry: {
      path: 'layer.tar',
      type: 'file',
      mode: 0o644,
      uid: 0,
      size,
      content: () => createReadStream(file, BUFFER),
    },
    digest: `sha256:${hasher.digest('hex')}`,
  };
}
