import type { Command } from 'commander';
import { lazily } from '../lazily.js';
import { repeatable, seconds } from '../flag-values.js';
import { DRY_RUN_HELP } from '../run/register.js';

export function registerSandbox(program: Command): void {
  program
    .command('exec')
    .description('run one command that may change only the files it owns')
    .usage('--owns <pattern> [options] -- <command...>')
    .argument('<command...>', 'a program and its arguments, or one shell line')
    .requiredOption('--owns <pattern>', 'files that it may change (repeatable)', repeatable)
    .option('--verify <command>', 'must pass before anything lands (repeatable)', repeatable)
    .option('--allow <host>', 'a host or registry that it may reach (repeatable)', repeatable)
    .option('--image <name>', 'the image to run in')
    .option('--timeout <seconds>', 'for the command, and for each verify command', seconds, 600)
    .option('--dry-run', DRY_RUN_HELP)
    .action(lazily(async () => (await import('./exec-command.js')).execCommand));

  program
    .command('shell')
    .description('open a shell in a sandbox, as a stream left it')
    .argument('<stream>')
    .option('--run <id>', 'default: the latest run in which the stream worked')
    .option('-c, --command <line>', 'run this in place of an interactive shell')
    .action(lazily(async () => (await import('./shell-command.js')).shellCommand));
}
