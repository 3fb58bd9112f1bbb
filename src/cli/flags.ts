/** The flags that every command takes, how a command receives its flags, and the parsers of flag values. */
import { statSync } from 'node:fs';
import { type Command, InvalidArgumentError } from 'commander';
import { UsageError } from '../core/errors.js';

/** A longer time would overflow a Node timer. */
const MAX_SECONDS = 2_000_000;

/** What every command is given beside its own flags. */
export interface CommonFlags {
  root: string;
  json: boolean;
}

/** Takes a command's arguments and then its flags, and returns the exit code. */
type Handler = (...argumentsThenFlags: never[]) => number | Promise<number>;

/** As in git, -C changes the working directory, so relative paths on the command line start at the project root. */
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

/** An action whose code is loaded when it runs, so that --help and plan start quickly. */
export function lazily(load: () => Promise<Handler>): (this: Command) => Promise<void> {
  return async function () {
    const handler = await load();
    const flags = { ...this.opts(), root: process.cwd(), json: this.optsWithGlobals().json === true };
    process.exitCode = await handler(...([...this.processedArgs, flags] as never[]));
  };
}

export function repeatable(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

export function wholeNumber(min = 1, max = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${min} to ${max}.`);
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
