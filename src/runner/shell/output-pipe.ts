import { closeSync, constants, openSync, readSync } from 'node:fs';
import { Socket } from 'node:net';
import type { OutputBuffer } from './output-buffer.js';

/** How long output may still arrive after a command's exit, when a background child keeps its pipes open. */
const DRAIN_MS = 60;
const scratch = Buffer.allocUnsafe(64 * 1024);
const MAX_QUICK_READS = 4;

/** The reading end of a command's FIFO. A quick command's output just waits in it, which spares a socket. */
export class OutputPipe {
  readonly #descriptor: number;
  #buffer: OutputBuffer | undefined;
  #ended: Promise<void> | undefined;

  constructor(path: string, buffer: OutputBuffer) {
    this.#descriptor = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    this.#buffer = buffer;
  }

  /** Reads from now on, and resolves once every writer has closed the pipe. */
  follow(): Promise<void> {
    return (this.#ended ??= new Promise((resolve) => {
      new Socket({ fd: this.#descriptor, readable: true, writable: false })
        .on('data', (chunk: Buffer) => this.#buffer?.add(chunk))
        .on('end', resolve)
        .on('error', () => resolve());
    }));
  }

  /** After the command's exit: takes what waits in the pipe, and returns true if that is the end of it. */
  drain(): boolean {
    try {
      for (let reads = 0; !this.#ended && reads < MAX_QUICK_READS; reads++) {
        const length = readSync(this.#descriptor, scratch);
        if (length > 0) this.#buffer?.add(Buffer.from(scratch.subarray(0, length)));
        else {
          closeSync(this.#descriptor);
          return true;
        }
      }
    } catch {
      // It is empty, but a background child still holds it open.
    }
    return false;
  }

  /** Keeps nothing more. Reading goes on, so that a background child is not killed by SIGPIPE. */
  detach(): void {
    this.#buffer = undefined;
  }
}

/** After a command's exit: reads what is left. False if a background child still holds one of the pipes. */
export async function finishReading(pipes: OutputPipe[]): Promise<boolean> {
  const open = pipes.filter((pipe) => !pipe.drain());
  const hasEnded = open.length === 0 || (await endWithin(DRAIN_MS, open));
  for (const pipe of open) pipe.detach();
  return hasEnded;
}

function endWithin(milliseconds: number, pipes: OutputPipe[]): Promise<boolean> {
  return new Promise((resolve) => {
    // The immediate lets the event loop read once more, should the timer have come late.
    const timer = setTimeout(() => setImmediate(resolve, false), milliseconds);
    void Promise.all(pipes.map((pipe) => pipe.follow())).then(() => {
      clearTimeout(timer);
      resolve(true);
    });
  });
}
