// A folder with a Dockerfile, as a benchmark's task has one.
import { createHash } from 'node:crypto';
import { constants, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import type { Headers } from 'tar-fs';
import { EnvironmentError, UsageError } from '../../../core/errors.js';
import { printableLine } from '../../../core/text.js';
import type { BuildFolder, DockerfileChoice } from '../../provider.js';
import { type Engine, type EngineOptions, reasonOf } from '../engine/engine.js';
import { dockerfileImage } from './dockerfile.js';
import { foreignPlatform } from './platform.js';

export async function readBuildFolder(
  engine: Engine,
  folder: string,
  options: EngineOptions,
  { dockerfile, ...choice }: DockerfileChoice = { dockerfile: 'Dockerfile' },
): Promise<BuildFolder> {
  const { pack } = await import('tar-fs');
  // Times and owners are left out, so that a fresh checkout of the same files has the same digest.
  const map = (header: Headers): Headers => ({ ...header, mtime: new Date(0), uid: 0, gid: 0 });
  const settings = { sort: true, strict: false, map };
  const archive = (): Readable => Readable.from(pack(folder, settings), { objectMode: false });
  const hash = createHash('sha256');
  let text: string;
  try {
    text = await readFile(join(folder, dockerfile), {
      encoding: 'utf8',
      flag: constants.O_RDONLY | constants.O_NONBLOCK,
    });
    for await (const chunk of archive()) hash.update(chunk as Buffer);
  } catch (error) {
    throw new EnvironmentError(
      printableLine(
        `Cannot read ${folder}: ${reasonOf(error)}. Make its Dockerfile and its other files readable.`,
      ),
    );
  }
  const digest = hash.digest('hex');
  const platform = /^\s*FROM\s+--platform=(linux\/\S+)/im.exec(text)?.[1];
  return {
    digest,
    isForeign: foreignPlatform(engine, platform) !== undefined,
    async build(name, { withoutCache, signal }) {
      const build = {
        ...options,
        ...choice,
        root: folder,
        platform,
        signal,
        withoutCache,
        archive,
        archiveDigest: digest,
        tag: name,
      };
      const image = await dockerfileImage(engine, dockerfile, build).catch((error: unknown) => {
        // One task's Dockerfile is no reason to stop the others.
        throw error instanceof UsageError ? new EnvironmentError(error.message, { cause: error }) : error;
      });
      return image.reference;
    },
  };
}
