import type { Readable, Writable } from 'node:stream';
import type * as z from 'zod';
import { StreamError } from '../core/errors.js';
import { fullDiskBehind } from '../core/full-disk.js';
import { limitBehind, limitFailure } from '../core/limit-message.js';
import { LIMITS } from '../core/limits.js';
import {
  RUNNER_CALLS,
  type RunnerCalls,
  SUPERVISOR_CALLS,
  type SupervisorCalls,
} from '../protocol/call-table.js';
import { Channel, type Handler, RemoteError } from '../protocol/channel.js';
import { MAX_TIMER_MS } from '../protocol/command.js';
import { ProtocolError } from '../protocol/frames.js';

/** A call that takes no params may leave them out. */
type CallArguments<Params> = undefined extends Params
  ? [params?: Params]
  : [params: Params, body?: Buffer, workMs?: number];

/** The container's side of the link. */
export interface RunnerProcess {
  io: { stdin: Writable; stdout: Readable; stderrTail(): string };
  ranOutOfMemory(): Promise<boolean>;
}

/** The sandbox itself failed, as opposed to a command in it. */
export class SandboxError extends StreamError {
  override readonly name = 'SandboxError';
}

/** The channel to one runner, with every way that it can fail turned into a `SandboxError`. */
export class RunnerLink {
  readonly channel: Channel;
  /** Awaited before each call that runs commands. */
  beforeCommands: (() => Promise<void>) | undefined;
  #stopReason: Error | undefined;
  #diagnosis: Promise<Error> | undefined;

  constructor(private readonly container: RunnerProcess) {
    this.channel = new Channel(container.io.stdout, container.io.stdin);
    // Even a refused connection adds a line to the run's record, so their number is limited.
    const max = LIMITS.connectionsOverSandboxLife;
    this.channel.limitCalls(
      'egress.open',
      max,
      () => new SandboxError('limit', `The sandbox was stopped because it opened over ${max} connections.`),
    );
  }

  /** Fails every open and later call with `reason`. */
  stop(reason: Error): void {
    this.#stopReason ??= reason;
    this.channel.close(reason);
  }

  /** Stops the sandbox unless the result is disposed in time. A frozen runner cannot delay this timer. */
  deadline(milliseconds: number, reason: () => Error): Disposable {
    const timer = setTimeout(() => this.stop(reason()), Math.min(milliseconds, MAX_TIMER_MS));
    return { [Symbol.dispose]: () => clearTimeout(timer) };
  }

  /** Every call has a deadline. `workMs` extends it by the time that the call is meant to take. */
  async call<Method extends keyof RunnerCalls>(
    method: Method,
    ...[params, body, workMs = 0]: CallArguments<RunnerCalls[Method]['params']>
  ): Promise<{ result: RunnerCalls[Method]['result']; body: Buffer }> {
    const call = RUNNER_CALLS[method];
    if (this.beforeCommands && 'runsCommands' in call) await this.beforeCommands();
    const timeoutMs = workMs + ('scans' in call ? LIMITS.runnerScanMs : LIMITS.runnerReplyMs);
    using _deadline = this.deadline(
      timeoutMs,
      () =>
        new SandboxError(
          'timeout',
          `The sandbox was stopped because its runner did not answer "${method}" within ${Math.round(timeoutMs / 1000)} s. ` +
            'A command froze it, or it needs more sandbox.cpus.',
        ),
    );
    const reply = await this.channel.call(method, params as never, body).catch(async (error: unknown) => {
      if (this.#stopReason) throw this.#stopReason;
      if (error instanceof RemoteError) throw remoteFailure(error);
      // The call never left, so the sandbox is not at fault and goes on.
      if (this.channel.isOpen) throw error instanceof ProtocolError ? tooLarge(method, error) : error;
      throw await (this.#diagnosis ??= this.#diagnose(error));
    });
    return { result: this.#parse(call.result, reply.result), body: reply.body };
  }

  handle<Method extends keyof SupervisorCalls>(
    method: Method,
    handler: Handler<SupervisorCalls[Method]>,
  ): void {
    const { params: schema } = SUPERVISOR_CALLS[method];
    this.channel.handle(method, (params, body) => handler(this.#parse(schema, params), body) as never);
  }

  /** Stops the sandbox and throws, unless the runner's message is valid. For checks that a schema cannot make. */
  assertValid(isValid: boolean): void {
    if (isValid) return;
    const error = brokenProtocol('a message has the wrong shape');
    this.stop(error);
    throw error;
  }

  #parse<T>(schema: z.ZodType, value: unknown): T {
    // validate() stops at the first fault, where a failing parse would list a flood of them.
    this.assertValid(schema.validate(value));
    return schema.parse(value) as T;
  }

  async #diagnose(error: unknown): Promise<Error> {
    if (error instanceof SandboxError) return error;
    if (error instanceof ProtocolError) return brokenProtocol(error.message);
    // Recording what the runner reported has failed, on this machine's disk.
    if (fullDiskBehind(error)) return error as Error;
    const wasKilled = await this.container.ranOutOfMemory();
    const stderr = this.container.io.stderrTail();
    if (wasKilled || stderr.includes('heap out of memory'))
      return new SandboxError('limit', ...limitFailure('The sandbox died', 'memory'));
    return new SandboxError(
      'environment',
      `The sandbox died, and not for lack of memory: a command killed its runner, or the engine stopped.${stderr && `\n${stderr}`}`,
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
  if (limit) return new SandboxError('limit', ...limitFailure('The sandbox failed', limit));
  return new SandboxError(code === 'EACCES' ? 'artifact' : 'environment', `The runner failed: ${message}`);
}
