import type { Readable } from 'node:stream';
import type { Container } from 'dockerode';
import { CONTAINER } from '../../protocol/container-layout.js';
import type { Engine } from '../engine/engine.js';
import { labels } from '../engine/labels.js';
import { NODE_COMMAND } from './runtime-files.js';

/** Where the files come from: an archive, or a script that runs in the default image. */
export interface RuntimeSource {
  imageId: string;
  archive?: Readable;
  script?: string;
}

// A distribution's Node may load some of its built-in modules from files that we do not bring.
const PROOF = [...NODE_COMMAND, '-e', 'require("node:crypto"); new Headers(); import("node:fs")'];

/** Fills a volume, and proves in a container that its Node runs. */
export async function fillRuntime(engine: Engine, volume: string, source: RuntimeSource): Promise<void> {
  const withContainer = async (
    command: string[],
    ReadOnly: boolean,
    use: (container: Container) => Promise<unknown>,
  ) => {
    const container = await engine.docker.createContainer({
      Image: source.imageId,
      Entrypoint: command.slice(0, 1),
      Cmd: command.slice(1),
      User: '0:0',
      WorkingDir: '/',
      Env: ['NODE_OPTIONS=', 'LD_PRELOAD='],
      Tty: true,
      Healthcheck: { Test: ['NONE'] },
      Labels: labels('runtime'),
      HostConfig: {
        // NoCopy: or what the image has at that path would seed the volume.
        Mounts: [
          {
            Type: 'volume',
            Source: volume,
            Target: CONTAINER.runtime,
            ReadOnly,
            VolumeOptions: { NoCopy: true } as never,
          },
        ],
        NetworkMode: 'none',
        CapDrop: ['ALL'],
        SecurityOpt: ['no-new-privileges'],
        // Podman's defaults can exceed what the host allows.
        Ulimits: ['nofile', 'nproc'].map((Name) => ({ Name, Soft: 1024, Hard: 1024 })),
      },
    });
    try {
      await use(container);
    } finally {
      await container.remove({ force: true, v: true });
    }
  };

  const { archive, script = '' } = source;
  // All projects share the volume, so a project's image is never started while it is writable.
  await withContainer(['/bin/sh', '-c', script], false, (container) =>
    archive ? container.putArchive(archive, { path: CONTAINER.runtime }) : runToEnd(container),
  );
  await withContainer(PROOF, true, runToEnd);
}

async function runToEnd(container: Container): Promise<void> {
  await container.start();
  const { StatusCode } = (await container.wait()) as { StatusCode: number };
  if (StatusCode === 0) return;
  const output = await container.logs({ stdout: true, stderr: true, tail: 10 }).catch(() => '');
  throw new Error(`exit code ${StatusCode}: ${String(output).trim()}`);
}
