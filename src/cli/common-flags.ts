import { statSync } from 'node:fs';
import type { Command } from 'commander';
import { UsageError } from '../errors.js';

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

export function commonFlags(command: Command): CommonFlags {
  return { root: process.cwd(), json: command.optsWithGlobals().json === true };
}
