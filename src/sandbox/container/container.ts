import { once } from 'node:events';
import { addAbortSignal, pipeline, type Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import type Dockerode from 'dockerode';
import { OrchexError, StreamError } from '../../errors.js';
import { messageOf } from '../../protocol/error-details.js';
import type { Engine } from '../engine/connect-engine.js';
import { labels } from '../engine/labels.js';
import { attach, type Attachment, demultiplex } from './attach.js';
import { containerConfig, type ContainerSpec } from './container-config.js';

/** A running container that ends, and is removed, when its stdin closes. */
export class Container implements AsyncDisposable {
  readonly #createdAt = Date.now();

  private constructor(
    private readonly engine: Engine,
    private readonly handle: Dockerode.Container,
    readonly io: Attachment,
  ) {}

  /** `files` is a tar to unpack at `/` before the first process starts. */
  static async start(engine: Engine, spec: ContainerSpec, files?: Readable): Promise<Container> {
    let handle: Dockerode.Container | undefined;
    let io: Attachment | undefined;
    try {
      handle = await engine.docker.createContainer(containerConfig(engine, spec));
      io = await attach(engine, handle.id);
      const container = new Container(engine, handle, io);
      // The runner reads no file before its first call, so they are copied while it starts.
      // Other runtimes than the default may not see files that arrive after the start.
      const copiesLater = !spec.command && !spec.args && spec.limits?.runtime === undefined;
      if (files && !copiesLater) await container.put(files);
      await handle.start();
      if (files && copiesLater) await container.put(files);
      return container;
    } catch (error) {
      io?.stdin.destroy();
      await handle?.remove({ force: true, v: true }).catch(() => {});
      throw engineFailure('start a container', error);
    }
  }

  get id(): string {
    return this.handle.id;
  }

  async put(tar: Readable): Promise<void> {
    // dockerode would wait for ever on a tar that failed halfway.
    const abort = new AbortController();
    tar.once('error', (error) => abort.abort(error));
    try {
      await this.handle.putArchive(tar, { path: '/', abortSignal: abort.signal });
    } catch (error) {
      throw engineFailure('copy files into a container', abort.signal.reason ?? error);
    }
  }

  /** Waits for the first output of a command that reports its success that way. False if it ends without any. */
  reportsReady(): Promise<boolean> {
    const { stdout } = this.io;
    return Promise.race([once(stdout, 'data').then(() => true), once(stdout, 'end').then(() => false)]);
  }

  /** Runs a program beside the container's own, for a container without a runner. Its stderr is dropped. */
  async exec(
    command: string[],
    { env, signal }: { env: Record<string, string>; signal: AbortSignal },
    onOutput: (chunk: Buffer) => void,
  ): Promise<number> {
    try {
      const Env = Object.entries(env).map(([name, value]) => `${name}=${value}`);
      const request = { Cmd: command, Env, AttachStdout: true, AttachStderr: true, abortSignal: signal };
      const exec = await this.handle.exec(request);
      const output = demultiplex(() => {});
      pipeline(await exec.start({ abortSignal: signal }), output, () => {});
      for await (const chunk of addAbortSignal(signal, output)) onOutput(chunk as Buffer);
      const { ExitCode } = await exec.inspect({ abortSignal: signal });
      const { State } = await this.handle.inspect({ abortSignal: signal });
      if (ExitCode === null || !State.Running) throw new Error('the container stopped');
      return ExitCode;
    } catch (error) {
      signal.throwIfAborted();
      throw engineFailure('finish a command', error);
    }
  }

  /** Saves the file system as an image, and returns its id. */
  async commit(repo: string, tag: string): Promise<string> {
    const changes = Object.entries(labels('layer')).map(
      ([name, value]) => `LABEL ${name}=${JSON.stringify(value)}`,
    );
    try {
      return ((await this.handle.commit({ repo, tag, changes: changes.join('\n') })) as { Id: string }).Id;
    } catch (error) {
      throw engineFailure('save a layer', error);
    }
  }

  /** A removed container cannot be inspected, but Docker remembers its events, and on Podman its init tells. */
  async ranOutOfMemory(): Promise<boolean> {
    if (this.engine.flavour === 'podman') return /^oom_kill \d+$/m.test(this.io.stderrTail());
    const filters = { container: [this.id], event: ['oom'] };
    const window = { since: this.#createdAt / 1000 - 60, until: Date.now() / 1000 + 0.3 };
    const events = await this.engine.docker
      .getEvents({ ...window, filters, abortSignal: AbortSignal.timeout(3000) } as Dockerode.GetEventsOptions)
      .then(text)
      .catch(() => '');
    return events.includes('oom');
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.io.stdin.destroy();
    // A refusal means that the engine is removing it already, so wait for that.
    await this.handle
      .remove({ force: true, v: true })
      .catch(() => this.handle.wait({ condition: 'removed', abortSignal: AbortSignal.timeout(10_000) }))
      .catch(() => {});
  }
}

function engineFailure(action: string, error: unknown): Error {
  if (error instanceof OrchexError) return error;
  return new StreamError('environment', `The engine could not ${action}: ${messageOf(error).trim()}`, {
    cause: error,
  });
}
