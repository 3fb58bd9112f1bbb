import type { Command } from 'commander';
import { commonFlags } from './common-flags.js';

/** Takes a command's arguments and then its flags, and returns the exit code. */
type Handler = (...argumentsThenFlags: never[]) => number | Promise<number>;

/** An action whose code is loaded when it runs, so that --help and plan start quickly. */
export function lazily(load: () => Promise<Handler>): (this: Command) => Promise<void> {
  return async function () {
    const handler = await load();
    const flags = { ...this.opts(), ...commonFlags(this) };
    process.exitCode = await handler(...([...this.processedArgs, flags] as never[]));
  };
}
