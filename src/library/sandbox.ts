import { resolve } from 'node:path';
import { Host } from '../attempt/host.js';
import type { Work } from '../attempt/work.js';
import { StreamError } from '../core/errors.js';
import { explained, throwExplained } from '../core/full-disk.js';
import { limitBehind, limitMessage } from '../core/limit-message.js';
import { LIMITS } from '../core/limits.js';
import { parseManifest } from '../manifest/loader.js';
import { FILE_CHUNK_BYTES, type FileCall } from '../protocol/calls.js';
import type { CommandOptions, CommandResult } from '../protocol/command.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import { renderPatch } from '../workspace/patch.js';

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
  const stream = streams[0]!;
  const host = await Host.open({ root, env: options.env, passEnv: stream.sandbox.passEnv }).catch(
    throwExplained,
  );
  const opening = host
    .takeSnapshots([stream], () => {})
    .then((snapshotOf) => {
      const snapshot = snapshotOf(stream);
      return host.openSandbox({ stream, snapshot, tree: snapshot.tree }, { signal, emit() {} });
    });
  let closing: Promise<void> | undefined;
  function close(): Promise<void> {
    signal.removeEventListener('abort', closeOnAbort);
    return (closing ??= opening.catch(() => {}).then(() => host[Symbol.asyncDispose]()));
  }
  // An error is ignored here. A later call to `close` returns the same promise, and so reports it.
  function closeOnAbort(): void {
    close().catch(() => {});
  }
  signal.addEventListener('abort', closeOnAbort);

  try {
    const work = await opening;
    const { sandbox } = work;
    await sandbox.link.beforeCommands?.();
    return {
      exec: (command, commandOptions) => sandbox.exec(command, commandOptions),
      readFile: (path) => readWholeFile(sandbox, path),
      writeFile: (path, content) => writeWholeFile(sandbox, path, Buffer.from(content)),
      async deleteFile(path) {
        await fileCall(sandbox, { action: 'delete', path, offset: 0 });
      },
      artifact: () => artifactOf(work).catch(throwExplained),
      close,
      [Symbol.asyncDispose]: close,
    };
  } catch (error) {
    await close();
    throw explained(error);
  }
}

async function artifactOf(work: Work): Promise<SandboxArtifact> {
  const { sandbox } = work;
  await sandbox.stopProcesses();
  const artifact = await work.collect();
  const patch = await renderPatch(artifact, work.source);
  return {
    filesChanged: artifact.map(({ path }) => path),
    discarded: await sandbox.files.discarded(),
    patch,
  };
}

/** The runner returns a system error's code as a result, since it is no failure of the sandbox. This throws it. */
async function fileCall({ link }: Sandbox, params: FileCall, chunk?: Buffer): Promise<Buffer> {
  const { result: code, body } = await link.call('file', params, chunk);
  if (typeof code !== 'string') return body;
  const limit = limitBehind(code);
  const reason = `${code.slice(0, 20)}${limit ? `, since ${limitMessage(limit)}` : ''}`;
  throw Object.assign(new Error(`Cannot ${params.action} ${params.path} in the sandbox: ${reason}`), {
    code: code.slice(0, 20),
  });
}

async function readWholeFile(sandbox: Sandbox, path: string): Promise<Buffer> {
  const chunks: Buffer[] = [];
  for (let offset = 0; offset <= LIMITS.artifactBytes; offset += FILE_CHUNK_BYTES) {
    const chunk = await fileCall(sandbox, { action: 'read', path, offset });
    chunks.push(chunk);
    if (chunk.length !== FILE_CHUNK_BYTES) return Buffer.concat(chunks);
  }
  throw new StreamError(
    'limit',
    `${path} is over ${LIMITS.artifactBytes} bytes. Read a part of it with exec().`,
  );
}

async function writeWholeFile(sandbox: Sandbox, path: string, content: Buffer): Promise<void> {
  for (let offset = 0; offset === 0 || offset < content.length; offset += FILE_CHUNK_BYTES) {
    await fileCall(
      sandbox,
      { action: 'write', path, offset },
      content.subarray(offset, offset + FILE_CHUNK_BYTES),
    );
  }
}
