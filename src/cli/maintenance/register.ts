import { Argument, type Command } from 'commander';
import { lazily } from '../lazily.js';

export function registerMaintenance(program: Command): void {
  program
    .command('doctor')
    .description('check this machine, and prove each protection')
    .action(lazily(async () => (await import('./doctor-command.js')).doctorCommand));

  program
    .command('engine')
    .description('show the engine, or start or stop the private one')
    .addArgument(
      new Argument('[action]', 'what to do').choices(['status', 'start', 'stop']).default('status'),
    )
    .action(lazily(async () => (await import('./engine-command.js')).engineCommand));

  program
    .command('clean')
    .description('remove old images, volumes, containers and run records')
    .option('--dry-run', 'list what would go, and remove nothing')
    .option('--all', 'remove recent ones too, and the default image')
    .action(lazily(async () => (await import('./clean-command.js')).cleanCommand));

  program
    .command('tools')
    .description('show the generated tools, or allow more repairs')
    .addArgument(new Argument('[action]', 'what to do').choices(['list', 'history', 'reset']).default('list'))
    .argument('[name]', 'the tool; reset takes all by default')
    .action(lazily(async () => (await import('./tools-command.js')).toolsCommand));
}
