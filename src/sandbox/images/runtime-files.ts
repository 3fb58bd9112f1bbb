import { execFile } from 'node:child_process';
import { createReadStream, readFileSync, statSync } from 'node:fs';
import { basename } from 'node:path';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { promisify } from 'node:util';
import { CONTAINER } from '../../protocol/container-layout.js';
import { imageArchitecture } from '../engine/architecture.js';
import type { Engine } from '../engine/engine.js';
import { shortDigest } from '../engine/short-digest.js';

export const NODE_COMMAND = [
  `${CONTAINER.runtime}/lib/ld.so`,
  '--library-path',
  `${CONTAINER.runtime}/lib`,
  `${CONTAINER.runtime}/libexec/node`,
];

/** Under an explicit loader `process.execPath` is the loader, so whoever starts another Node needs this. */
const WRAPPER = `#!/bin/sh\nexec ${NODE_COMMAND.join(' ')} "$@"\n`;

/** Fills the volume from the Node of the image that it runs in, with the same layout as `hostNodeArchive`. */
export const COPY_IMAGE_NODE = `set -e
cd ${CONTAINER.runtime}
mkdir -p bin lib libexec
cp -L "$(command -v node)" libexec/node
for file in $(ldd libexec/node | grep -o '/[^ ]*'); do
  case "$file" in */ld-*|*/ld64.*) cp -L "$file" lib/ld.so ;; *) cp -L "$file" lib/ ;; esac
done
printf %s '${WRAPPER}' > bin/node
chmod -R 755 .`;

const LOADER = /^ld(-|64\.)/;

/** Names this process's Node without reading all of it. Undefined if the engine's containers cannot run it. */
export function hostNodeDigest(engine: Engine): string | undefined {
  if (process.platform !== 'linux' || imageArchitecture(process.arch) !== engine.architecture)
    return undefined;
  const usesGlibc = /\/libc(\.so\.6|-2\.\d+\.so)\b/.test(readFileSync('/proc/self/maps', 'utf8'));
  return usesGlibc
    ? shortDigest(WRAPPER, process.version, process.arch, statSync('/proc/self/exe').size)
    : undefined;
}

/** This process's Node with its loader and libraries, as a tar archive of the volume. */
export async function hostNodeArchive(): Promise<Readable> {
  const { stdout } = await promisify(execFile)('/usr/bin/ldd', [process.execPath], {
    env: { PATH: '/usr/bin:/bin' },
  });
  const files = new Map([['libexec/node', process.execPath]]);
  for (const [, path = ''] of stdout.matchAll(/(?:=> |^\s*)(\/[^>\n]*) \(0x/gm)) {
    files.set(`lib/${LOADER.test(basename(path)) ? 'ld.so' : basename(path)}`, path);
  }

  const pack = (await import('tar-stream')).pack();
  const fill = async () => {
    for (const name of ['bin', 'lib', 'libexec']) pack.entry({ name, type: 'directory', mode: 0o755 });
    pack.entry({ name: 'bin/node', mode: 0o755 }, WRAPPER);
    for (const [name, path] of files) {
      await pipeline(createReadStream(path), pack.entry({ name, mode: 0o755, size: statSync(path).size }));
    }
    pack.finalize();
  };
  fill().catch((error: Error) => pack.destroy(error));
  return Readable.from(pack, { objectMode: false });
}
