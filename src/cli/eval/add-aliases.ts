import { type Command, Option } from 'commander';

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
