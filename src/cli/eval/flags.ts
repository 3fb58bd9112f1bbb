import { type Command, InvalidArgumentError, Option } from 'commander';

export interface CommonFlags {
  root: string;
  json: boolean;
}

/** The official harness's default. */
export const OPEN_FILE_LIMIT = 4096;

/** A timer holds no more. */
const MOST_SECONDS = 2_000_000;

export function wholeNumber(least: number, most = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${least} to ${most}.`);
  };
}

export const seconds = wholeNumber(1, MOST_SECONDS);

export function amount(text: string): number {
  if (/^(\d+\.?\d*|\.\d+)$/.test(text) && Number(text) > 0) return Number(text);
  throw new InvalidArgumentError('Give a number above 0, such as 2.5.');
}

export function yesOrNo(text: string): boolean {
  if (/^(yes|true|t|y|1)$/i.test(text)) return true;
  if (/^(no|false|f|n|0)$/i.test(text)) return false;
  throw new InvalidArgumentError('Give true or false.');
}

/** Adds further names for a command's options. They are left out of its help. */
export function addAliases(command: Command, aliases: Record<string, string>): void {
  for (const [name, target] of Object.entries(aliases)) {
    const original = command.options.find(({ long }) => long === target)!;
    const value = original.flags.slice(original.flags.indexOf(target) + target.length);
    const alias = new Option(`${name.replace(/^-+/, '--')}${value}`).hideHelp();
    // Commander's own parser of flags refuses `-id`.
    if (!name.startsWith('--')) alias.short = name;
    alias.parseArg = original.parseArg;
    alias.attributeName = () => original.attributeName();
    command.addOption(alias);
  }
}
