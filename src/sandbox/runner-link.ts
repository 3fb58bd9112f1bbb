import { z } from 'zod';
import { StreamError } from '../core/errors.js';
import { limitBehind, limitMessage } from '../core/limit-message.js';
import { LIMITS } from '../core/limits.js';
import { MAX_FAILED_LINES } from '../protocol/calls.js';
import { Channel, RemoteError, type Reply } from '../protocol/channel.js';
import { MAX_TIMER_MS } from '../protocol/command.js';
import { ProtocolError } from '../protocol/frames.js';
import type { Container } from './docker/container.js';

const SCANNING_CALLS = new Set(['init', 'remove', 'changes', 'discarded', 'new-source', 'seal']);

/** The sandbox itself failed, as opposed to a command in it. */
export class SandboxError extends StreamError {
  override readonly name = 'SandboxError';
}

/** The channel to one runner, with every way that it can fail turned into a `SandboxError`. */
export class RunnerLink {
  readonly channel: Channel;
  #stopReason: Error | undefined;
  #diagnosis: Promise<Error> | undefined;

  constructor(private readonly container: Pick<Container, 'io' | 'ranOutOfMemory'>) {
    this.channel = new Channel(container.io.stdout, container.io.stdin);
    // Each connection, also a refused one, is a line in the run's record.
    const most = LIMITS.connectionsOverSandboxLife;
    this.channel.ration(
      'egress.open',
      most,
      () => new SandboxError('limit', `The sandbox was stopped because it opened over ${most} connections.`),
    );
  }

  /** Fails every open and later call with `reason`. */
  stop(reason: Error): void {
    this.#stopReason ??= reason;
    this.channel.close(reason);
  }

  /** The host's own deadline, which holds whatever happens to the runner's timers. */
  deadline(milliseconds: number, reason: () => Error): Disposable {
    const timer = setTimeout(() => this.stop(reason()), Math.min(milliseconds, MAX_TIMER_MS));
    return { [Symbol.dispose]: () => clearTimeout(timer) };
  }

  /** Every call has a deadline. `workMs` extends it by the time that the call is meant to take. */
  async call(method: string, params?: unknown, body?: Buffer, workMs = 0): Promise<Required<Reply>> {
    const patience = workMs + (SCANNING_CALLS.has(method) ? LIMITS.runnerScanMs : LIMITS.runnerReplyMs);
    using _deadline = this.deadline(
      patience,
      () =>
        new SandboxError(
          'timeout',
          `The sandbox was stopped because its runner did not answer "${method}" within ${Math.round(patience / 1000)} s. ` +
            'A command froze it, or it needs more sandbox.cpus.',
        ),
    );
    try {
      return await this.channel.call(method, params, body);
    } catch (error) {
      if (this.#stopReason) throw this.#stopReason;
      if (error instanceof RemoteError) throw remoteFailure(error);
      // The call never left, so the sandbox is not at fault and goes on.
      if (this.channel.isOpen) throw error instanceof ProtocolError ? tooLarge(method, error) : error;
      throw await (this.#diagnosis ??= this.#diagnose(error));
    }
  }

  async ask<T>(schema: z.ZodType<T>, method: string, params?: unknown, workMs = 0): Promise<T> {
    return this.parse(schema, (await this.call(method, params, undefined, workMs)).result);
  }

  parse<T>(schema: z.ZodType<T>, value: unknown): T {
    // validate() stops at the first fault, where a failing parse would list a flood of them.
    if (schema.validate(value)) return schema.parse(value);
    const error = brokenProtocol('a message has the wrong shape');
    this.stop(error);
    throw error;
  }

  async #diagnose(error: unknown): Promise<Error> {
    if (error instanceof SandboxError) return error;
    if (error instanceof ProtocolError) return brokenProtocol(error.message);
    if (
      (await this.container.ranOutOfMemory()) ||
      this.container.io.stderrTail().includes('heap out of memory')
    )
      return new SandboxError('limit', `The sandbox died: ${limitMessage('memory')}.`);
    const lastWords = this.container.io.stderrTail();
    return new SandboxError(
      'environment',
      `The sandbox died, and not for lack of memory: a command killed its runner, or the engine stopped.${lastWords && `\n${lastWords}`}`,
    );
  }
}

function tooLarge(method: string, { message }: ProtocolError): SandboxError {
  return new SandboxError(
    'limit',
    `"${method}" cannot be sent to the sandbox: ${message}. Give it less at once: a large input can go in as a file.`,
  );
}

function brokenProtocol(detail: string): SandboxError {
  return new SandboxError('environment', `The sandbox was stopped because it broke the protocol: ${detail}.`);
}

function remoteFailure({ code, message }: RemoteError): SandboxError {
  const limit = limitBehind(code);
  if (limit) return new SandboxError('limit', `The sandbox failed: ${limitMessage(limit)}.`);
  return new SandboxError(code === 'EACCES' ? 'artifact' : 'environment', `The runner failed: ${message}`);
}

/** The shapes of the runner's replies. A container may send anything, so nothing is used unparsed. */

const pathSchema = z.string().min(1).max(LIMITS.pathBytes);

export const faultsSchema = z.array(z.string().max(LIMITS.pathBytes + 100)).max(20);

export const execReplySchema = z.object({
  exitCode: z.int().min(0).max(255),
  signal: z
    .string()
    .regex(/^SIG[A-Z0-9]{1,10}$/)
    .optional(),
  timedOut: z.boolean(),
  limit: z.enum(['memory', 'pids', 'disk']).optional(),
  durationMs: z.number().nonnegative(),
  stdoutBytes: z.int().nonnegative(),
  failedLines: z
    .array(z.object({ line: z.string().max(1000), exitCode: z.int() }))
    .max(MAX_FAILED_LINES)
    .optional(),
  refused: z.array(z.string()).max(100).optional(),
});

const fileEntrySchema = z.object({
  type: z.enum(['file', 'executable', 'symlink']),
  size: z.int().nonnegative(),
  hash: z.string().regex(/^[0-9a-f]{64}$/),
});

export const changesSchema = z.object({
  written: z.array(z.tuple([pathSchema, fileEntrySchema])),
  deleted: z.array(pathSchema),
  special: z.array(pathSchema),
  tooMany: z.boolean().optional(),
});

export const discardedSchema = z.array(pathSchema).max(LIMITS.discardedPathsListed);
