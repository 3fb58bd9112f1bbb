import { statSync } from 'node:fs';
import { type Command, InvalidArgumentError } from 'commander';
import { UsageError } from '../core/errors.js';

/** What every command is given beside its own flags. */
export interface CommonFlags {
  root: string;
  json: boolean;
}

/** As with git, -C moves the process, so every relative path on the command line starts at the project root. */
export function addCommonFlags(program: Command): Command {
  return program
    .option('-C, --directory <dir>', 'the project root, where relative paths start', '.')
    .option('--json', 'print the result as JSON')
    .hook('preAction', () => {
      const { directory } = program.opts<{ directory: string }>();
      if (!statSync(directory, { throwIfNoEntry: false })?.isDirectory())
        throw new UsageError(`${directory} is not a folder. Give -C the project's root.`);
      process.chdir(directory);
    });
}

function commonFlags(command: Command): CommonFlags {
  return { root: process.cwd(), json: command.optsWithGlobals().json === true };
}

/** A timer holds no more. */
const MAX_SECONDS = 2_000_000;

export function repeatable(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

export function wholeNumber(least = 1, most = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${least} to ${most}.`);
  };
}

export const seconds = wholeNumber(1, MAX_SECONDS);

export function amount(text: string): number {
  if (/^(\d+\.?\d*|\.\d+)$/.test(text) && Number(text) > 0) return Number(text);
  throw new InvalidArgumentError('Give a number above 0, such as 2.5.');
}

export function yesOrNo(text: string): boolean {
  if (/^(yes|true|t|y|1)$/i.test(text)) return true;
  if (/^(no|false|f|n|0)$/i.test(text)) return false;
  throw new InvalidArgumentError('Give true or false.');
}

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
