import { type Command, Option } from 'commander';
import { lazily } from '../lazily.js';

export function registerReview(program: Command): void {
  const aimed = (name: string, description: string): Command =>
    program
      .command(name)
      .description(description)
      .argument('[run-or-stream]', 'default: the latest run')
      .option('--run <id>', 'that run')
      .option('--stream <id>', 'only that stream');

  aimed('status', 'show how a run stands')
    .option('--all', 'list every run')
    .action(lazily(async () => (await import('./status-command.js')).statusCommand));
  aimed('logs', "print a run's progress, and its commands' output")
    .option('-f, --follow', 'go on until the run ends')
    .action(lazily(async () => (await import('./logs-command.js')).logsCommand));
  aimed('diff', "print a run's changes as a patch").action(
    lazily(async () => (await import('./change-commands.js')).diffCommand),
  );
  aimed('apply', "land a run's verified changes").action(
    lazily(async () => (await import('./change-commands.js')).applyCommand),
  );
  aimed('rollback', "take a run's changes back").action(
    lazily(async () => (await import('./change-commands.js')).rollbackCommand),
  );

  program
    .command('report')
    .description('write a run or evaluation as HTML, JUnit or Markdown')
    .argument('[run]', "a run, or an evaluation's folder; default: the latest run")
    .option('--out <file>', 'default: stdout')
    .addOption(
      new Option('--format <format>', "default: by the file's extension").choices([
        'html',
        'junit',
        'markdown',
      ]),
    )
    .action(lazily(async () => (await import('./report-command.js')).reportCommand));
}
