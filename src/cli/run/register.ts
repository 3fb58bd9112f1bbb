import type { Command } from 'commander';
import { lazily } from '../lazily.js';
import { repeatable } from '../flag-values.js';

export const MANIFEST_HELP = 'default: orchex.yaml, then .orchex/active/manifest.yaml';
export const DRY_RUN_HELP = 'land nothing; review with diff, and land with apply';

export function registerRun(program: Command): void {
  program
    .command('run')
    .description('run the streams, verify them, and land what passes')
    .argument('[manifest]', MANIFEST_HELP)
    .option('--dry-run', DRY_RUN_HELP)
    .option('--branch <name>', 'commit each stream to this new branch, and leave the working tree alone')
    .option('--force', 'run streams that have landed too')
    .option(
      '--stream <id>',
      'run only this stream, and its deps that have not landed (repeatable)',
      repeatable,
    )
    .option('--replay <dir>', "take the model's replies from a recorded run")
    .option('--remote <url>', "run the streams on that server's workers")
    .action(lazily(async () => (await import('./run-command.js')).runCommand));

  program
    .command('check')
    .description('build each environment, and run build and verify on the untouched tree; needs no key')
    .argument('[manifest]', MANIFEST_HELP)
    .option('--remote <url>', "run on that server's workers")
    .action(lazily(async () => (await import('./check-command.js')).checkCommand));

  const verdict = (name: string, description: string): Command =>
    program
      .command(name)
      .description(description)
      .argument('[streams...]', 'default: the one that is waiting')
      .option('--all', 'every waiting stream')
      .option('--remote <url>', 'the server that the run used');
  verdict('approve', 'approve a waiting plan or diff, and go on with the run').action(
    lazily(async () => (await import('./verdict-commands.js')).approveCommand),
  );
  verdict('reject', 'send a waiting plan or diff back to its agent')
    .requiredOption('--reason <text>', 'what should change')
    .action(lazily(async () => (await import('./verdict-commands.js')).rejectCommand));
}
