import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { parseManifest } from '../manifest/load-manifest.js';
import type { CommandOptions, CommandResult } from '../protocol/command.js';
import { collectArtifact } from '../supervisor/local/collect-artifact.js';
import { BlobStore } from '../workspace/blob-store.js';
import { renderPatch } from '../workspace/patch.js';
import { type LoneSandbox, openLoneSandbox } from './open-lone-sandbox.js';
import { readWholeFile, writeWholeFile } from './whole-files.js';

export interface SandboxOptions {
  /** The project. Default: the working directory. It is only read. */
  root?: string;
  owns?: string[];
  reads?: string[];
  setup?: string[];
  build?: string[];
  /** As the `sandbox` section of a manifest. */
  sandbox?: Record<string, unknown>;
  /** Default: the process's. */
  env?: Record<string, string | undefined>;
  /** Closes the sandbox. */
  signal?: AbortSignal;
}

export interface SandboxArtifact {
  filesChanged: string[];
  /** Written, but not owned. */
  discarded: string[];
  /** For `git apply` in the project. */
  patch: Buffer;
}

export interface SandboxHandle extends AsyncDisposable {
  /** A failing command is a result. Only a failure of the sandbox throws. */
  exec(command: string, options?: CommandOptions): Promise<CommandResult>;
  /** These three throw an error whose `code` is the system's, such as `ENOENT` or `EACCES`. */
  readFile(path: string): Promise<Buffer>;
  writeFile(path: string, content: string | Buffer): Promise<void>;
  deleteFile(path: string): Promise<void>;
  /** Ends background processes, and returns the changes so far once they have passed the gate. */
  artifact(): Promise<SandboxArtifact>;
  /** For code that cannot use `await using`. */
  close(): Promise<void>;
}

/** One sandbox on a snapshot of the project, for a loop of your own. Nothing lands by itself. */
export async function createSandbox(options: SandboxOptions = {}): Promise<SandboxHandle> {
  const { owns, reads, setup, build, sandbox: settings, signal = new AbortController().signal } = options;
  const root = resolve(options.root ?? '.');
  const { streams } = (
    await parseManifest({ streams: { sandbox: { owns, reads, setup, build, sandbox: settings } } }, { root })
  ).manifest;
  const state = mkdtempSync(join(tmpdir(), 'orchex-sandbox-'));
  const store = { root, state, blobs: new BlobStore(join(state, 'blobs')) };
  const opening = openLoneSandbox({ store, stream: streams[0]!, env: options.env ?? process.env, signal });
  let closing: Promise<void> | undefined;
  const close = (): Promise<void> =>
    (closing ??= opening
      .then(
        (opened) => opened[Symbol.asyncDispose](),
        () => {},
      )
      .finally(() => {
        signal.removeEventListener('abort', closeOnAbort);
        rmSync(state, { recursive: true, force: true });
      }));
  // A caller who wants to know how that ended calls `close`, and gets the same promise.
  const closeOnAbort = (): void => void close().catch(() => {});
  signal.addEventListener('abort', closeOnAbort);

  try {
    const opened = await opening;
    const { sandbox } = opened;
    return {
      exec: (command, commandOptions) => sandbox.exec(command, commandOptions),
      readFile: (path) => readWholeFile(sandbox, path),
      writeFile: (path, content) => writeWholeFile(sandbox, path, Buffer.from(content)),
      deleteFile: (path) => writeWholeFile(sandbox, path, null),
      artifact: () => artifactOf(opened),
      close,
      [Symbol.asyncDispose]: close,
    };
  } catch (error) {
    await close();
    throw error;
  }
}

async function artifactOf({ sandbox, services, attempt }: LoneSandbox): Promise<SandboxArtifact> {
  await sandbox.stopProcesses();
  const artifact = await collectArtifact(sandbox, services, attempt);
  const patch = await renderPatch(artifact, attempt.snapshot.source);
  return {
    filesChanged: artifact.map(({ path }) => path),
    discarded: await sandbox.files.discarded(),
    patch,
  };
}
