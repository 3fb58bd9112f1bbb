import { Command, CommanderError } from 'commander';
import { packageVersion } from '../core/directories.js';
import { EXIT, OrchexError } from '../core/errors.js';
import { explained } from '../core/full-disk.js';
import { printable } from '../core/text.js';
import { codeOf, messageOf } from '../protocol/error-details.js';
import {
  registerMaintenance,
  registerMcp,
  registerReview,
  registerRun,
  registerSandbox,
  registerServer,
  registerStart,
} from './command-line.js';
import { registerEval } from './eval/register.js';
import { addCommonFlags } from './flags.js';
import { watchOutput } from './terminal.js';

const program = addCommonFlags(new Command('orchex-sandbox'))
  .description('Run many coding agents on one repository, each confined to the files it owns.')
  .version(packageVersion())
  .configureHelp({ showGlobalOptions: true, subcommandTerm: (command) => command.name() })
  .configureOutput({ outputError: (text, write) => write(printable(text)) })
  .showHelpAfterError('Add --help to see the usage.')
  .exitOverride();

registerStart(program.commandsGroup('Write a manifest:'));
registerRun(program.commandsGroup('Run:'));
registerSandbox(program);
registerReview(program.commandsGroup('Review and undo:'));
registerEval(program.commandsGroup('Evaluate and serve:'));
registerMcp(program);
registerServer(program);
registerMaintenance(program.commandsGroup('Maintain:'));
program.helpCommand(true);

watchOutput();

// Stays if the event loop runs dry before the command has ended, which must not look like success.
process.exitCode = EXIT.failed;
program.parseAsync().catch((error: unknown) => {
  process.exitCode = report(explained(error));
});

function report(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.complete : EXIT.usage;
  const isSystemError = codeOf(error)?.startsWith('E') && !codeOf(error)?.startsWith('ERR_');
  const isExpected = error instanceof OrchexError || isSystemError;
  process.stderr.write(
    `error: ${printable((!isExpected && error instanceof Error && error.stack) || messageOf(error))}\n`,
  );
  return error instanceof OrchexError ? error.exitCode : isSystemError ? EXIT.environment : EXIT.failed;
}
