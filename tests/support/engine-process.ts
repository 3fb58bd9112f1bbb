import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { openEngine } from '../../src/sandbox/docker/engine/open.js';

/** Starts a program that serves engines. It is killed when the result is disposed, or when this process dies. */
export function engineProcess(command, timeoutMs) {
  // Detached, so that it outlives a Ctrl-C until its user has cleaned up.
  const child = spawn('setpriv', ['--pdeathsig=KILL', ...command], {
    stdio: ['ignore', 'pipe', 'pipe'],
    detached: true,
  });
  let log = '';
  for (const output of [child.stdout, child.stderr])
    output.on('data', (chunk) => (log = (log + chunk).slice(-4000)));
  const closed = once(child, 'close');
  return {
    /** Throws if the program ends, or time runs out, before an engine answers at `host`. */
    async untilAnswering(host) {
      const deadline = Date.now() + timeoutMs;
      while (child.exitCode === null && Date.now() < deadline) {
        const engine = await openEngine({ host }, {}).catch(() => undefined);
        if (engine) return engine;
        await sleep(500);
      }
      throw new Error(`No engine started at ${host}.\n${log}`);
    },
    async [Symbol.asyncDispose]() {
      child.kill('SIGKILL');
      await closed;
    },
  };
}
