import { NODE_COMMAND } from '../../../src/sandbox/docker/images/node-runtime.js';
import { BlobStore } from '../../../src/workspace/blob-store.js';
import { tempProject } from '../../support/temp-project.js';

export const MIB = 1024 * 1024;
export const LIMITS = { cpus: 1, memoryBytes: 256 * MIB, pids: 64, diskBytes: 512 * MIB };

const OWNS = ['src/own.txt', 'src/gone.txt', 'src/new.txt', 'src/*.gen', 'src/mine/', 'out/'];
const PATHS = ['top.txt', 'src/own.txt', 'src/gone.txt', 'src/other.txt', 'src/a.gen', 'src/mine/deep/a.txt'];

/** One image on one engine: a small project, a way to open sandboxes on it, and one sandbox to share. */
export async function openTarget(host, reference, runtime) {
  const store = tempProject();
  const blobs = new BlobStore(store.root);
  const entryOf = async (content, type = 'file') => ({ type, ...(await blobs.add(Buffer.from(content))) });
  const tree = new Map();
  for (const path of PATHS) tree.set(path, await entryOf('old\n'));
  tree.set('run.sh', await entryOf('#!/bin/sh\necho ran\n', 'executable'));
  tree.set('link', await entryOf('src/other.txt', 'symlink'));

  const { signal } = new AbortController();
  const layer = await host.imageLayer({ image: reference, root: store.root }, { signal, emit() {} });
  const defaults = { layer, tree, source: blobs, owns: OWNS, scratch: [], role: 'stream', env: {} };
  const open = (spec = {}) =>
    host.open({ ...defaults, signal, ...spec, limits: { ...LIMITS, runtime, ...spec.limits } });
  const sandbox = await open();
  return {
    engine: host.engine,
    image: reference,
    /** The manifest's `sandbox`. */
    settings: { image: reference, ...(runtime && { runtime }) },
    isGvisor: host.engine.isGvisor(runtime),
    plain: () =>
      host.plain.start({
        layer: layer.baseImage,
        limits: { ...LIMITS, runtime },
        openFiles: 1024,
        network: 'none',
        files: [],
      }),
    node: NODE_COMMAND.join(' '),
    layer,
    tree,
    blobs,
    entryOf,
    open,
    sandbox,
    sh: (command, commandOptions) => sh(sandbox, command, commandOptions),
    close() {
      sandbox[Symbol.dispose]();
      store[Symbol.dispose]();
    },
  };
}

/** A command's result, with its output as text. */
export async function sh(sandbox, command, options) {
  const result = await sandbox.exec(command, options);
  return { ...result, stdout: String(result.stdout), stderr: String(result.stderr) };
}
