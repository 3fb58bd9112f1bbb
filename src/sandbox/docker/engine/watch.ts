import { Agent } from 'node:http';
import type { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import type Dockerode from 'dockerode';
import { EnvironmentError } from '../../../core/errors.js';
import type { Engine, EngineOptions } from './engine.js';
import { revivePrivateEngine } from './private-engine.js';

const WAIT_SECONDS = 30;

/** Notices a restart of the engine. From a sandbox alone, that cannot be told from any other way of dying. */
export class EngineWatch implements Disposable {
  /** Rises each time the engine is found to have been gone. */
  restarts = 0;
  #connection: AbortController | undefined;

  #isDown = false;

  constructor(
    private readonly engine: Engine,
    private readonly options: EngineOptions,
  ) {
    this.#subscribe();
  }

  /** Resolves once the engine answers, and starts a private one that has died. Throws if it stays away. */
  async untilAnswering(signal: AbortSignal, onWait: () => void): Promise<void> {
    const deadline = Date.now() + WAIT_SECONDS * 1000;
    for (let isFirst = true; !(await this.#answers()); isFirst = false) {
      this.#isDown = true;
      if (isFirst) onWait();
      if (Date.now() > deadline) {
        throw new EnvironmentError(
          `The engine at ${this.engine.host} stopped, and was not back within ${WAIT_SECONDS} s. Start it and run again: finished work is kept.`,
        );
      }
      await revivePrivateEngine(this.engine, this.options);
      await sleep(250, undefined, { signal });
    }
    // Counted only now, so that it also counts for work that began while the engine was away.
    if (this.#isDown) this.restarts++;
    this.#isDown = false;
    if (!this.#connection) this.#subscribe();
  }

  [Symbol.dispose](): void {
    this.#connection?.abort();
  }

  #answers(): Promise<boolean> {
    const request = {
      path: '/_ping',
      method: 'GET',
      abortSignal: AbortSignal.timeout(5000),
      statusCodes: { 200: true },
    };
    // An engine that is shutting down still answers on the connections that it has, so this needs a new one.
    const shared = this.engine.docker.modem as Dockerode['modem'] & { agent?: Agent };
    const modem: typeof shared = Object.assign(Object.create(shared), { agent: shared.agent ?? new Agent() });
    return new Promise((resolve) => modem.dial(request, (error) => resolve(!error)));
  }

  /** Subscribes to events that never come. That connection closes only when the engine stops. */
  #subscribe(): void {
    const connection = (this.#connection = new AbortController());
    const lost = (): void => {
      this.restarts++;
      this.#connection = undefined;
    };
    const options = { filters: { container: ['orchex-sandbox-watch'] }, abortSignal: connection.signal };
    this.engine.docker.getEvents(options).then(
      (stream) =>
        (stream as Readable)
          .on('error', () => {})
          .on('close', lost)
          .resume(),
      lost,
    );
  }
}
