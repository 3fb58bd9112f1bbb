/** A sandbox has no network of its own, so its connections reach the broker through the runner's channel. */
import type { Server } from 'node:http';
import { Duplex } from 'node:stream';
import type { Channel } from '../../protocol/channel.js';

const BUFFER_BYTES = 256 * 1024;
const MAX_CHUNK_BYTES = 1024 * 1024;
const END = Buffer.alloc(0);

/** Hands each tunnelled connection to `server`, until the result is disposed or the channel closes. */
export function serveTunnelled(
  channel: Channel,
  name: 'egress' | 'gateway',
  server: Server,
  maxConnections: number,
): Disposable {
  const connections = new Map<unknown, SandboxConnection>();
  let lastId = 0;
  let isServing = true;
  const find = (id: unknown): SandboxConnection => {
    const connection = connections.get(id);
    if (!connection || connection.destroyed) throw new Error('the connection closed');
    return connection;
  };

  channel.handle(`${name}.open`, () => {
    if (!isServing) throw new Error('The network of this sandbox has closed.');
    if (connections.size >= maxConnections)
      throw new Error(`A sandbox may hold ${maxConnections} connections at once. Close some first.`);
    const id = ++lastId;
    const connection = new SandboxConnection();
    connections.set(id, connection);
    connection.once('close', () => connections.delete(id));
    server.emit('connection', connection);
    return { result: id };
  });
  channel.handle(`${name}.write`, (id, body) => find(id).deliver(body));
  channel.handle(`${name}.end`, (id) => find(id).endInput());
  channel.handle(`${name}.read`, async (id) => ({ body: await find(id).collect() }));
  channel.handle(`${name}.close`, (id) => {
    connections.get(id)?.destroy();
  });

  const close = (): void => {
    isServing = false;
    for (const connection of connections.values()) connection.destroy();
  };
  void channel.closed.then(close);
  return { [Symbol.dispose]: close };
}

/**
 * One tunnelled connection, as a stream. The runner may have one `deliver` and one
 * `collect` open, so at most a chunk is on its way in each direction and memory stays flat.
 */
class SandboxConnection extends Duplex {
  #delivery: { resolve(): void; reject(error: Error): void } | undefined;
  #collection: { resolve(chunk: Buffer): void; reject(error: Error): void } | undefined;
  #outgoing: { chunk: Buffer; taken(): void } | undefined;
  #inputEnded = false;

  constructor() {
    super({ allowHalfOpen: true, highWaterMark: BUFFER_BYTES });
    this.on('error', () => this.destroy());
  }

  /** Takes bytes from the sandbox, and resolves when there is room for more. */
  deliver(chunk: Buffer): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.#delivery || this.#inputEnded) throw new Error('a write came out of turn');
      if (chunk.length === 0 || chunk.length > MAX_CHUNK_BYTES)
        throw new Error(`a write must hold 1 to ${MAX_CHUNK_BYTES} bytes`);
      this.#delivery = { resolve, reject };
      if (this.push(chunk)) this._read();
    });
  }

  endInput(): void {
    this.#inputEnded = true;
    this.push(null);
  }

  /** The next bytes for the sandbox. Empty at the end. */
  collect(): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      if (this.#collection) throw new Error('a read came out of turn');
      this.#collection = { resolve, reject };
      this.#handOver();
    });
  }

  override _read(): void {
    this.#delivery?.resolve();
    this.#delivery = undefined;
  }

  override _writev(writes: { chunk: Buffer }[], taken: () => void): void {
    const chunk = Buffer.concat(writes.map((write) => write.chunk));
    if (chunk.length === 0) return taken();
    this.#outgoing = { chunk, taken };
    this.#handOver();
  }

  override _final(taken: () => void): void {
    this.#outgoing = { chunk: END, taken };
    this.#handOver();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    for (const waiting of [this.#delivery, this.#collection])
      waiting?.reject(new Error('the connection closed'));
    done(error);
  }

  #handOver(): void {
    if (!this.#outgoing || !this.#collection) return;
    const { chunk, taken } = this.#outgoing;
    this.#collection.resolve(chunk);
    this.#outgoing = this.#collection = undefined;
    taken();
  }
}
