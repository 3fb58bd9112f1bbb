import { type Command, Option } from 'commander';
import { wholeNumber } from '../flag-values.js';
import { lazily } from '../lazily.js';

const data = (): Option =>
  new Option('--data <dir>', 'where it keeps its data (default: in the state directory)').env(
    'ORCHEX_DATA_DIR',
  );
const redis = (): Option =>
  new Option('--redis <url>', 'the Redis that holds the queue').env('ORCHEX_REDIS_URL');
const concurrency = (): Option =>
  new Option('--concurrency <n>', 'most jobs at once').argParser(wholeNumber(1, 1000)).default(4);

export function registerServer(program: Command): void {
  program
    .command('serve')
    .description('take jobs over HTTP, and run them here or hand them to workers')
    .option('--port <n>', 'the port; 0 picks a free one', wholeNumber(0, 65_535), 8787)
    .option('--host <address>', 'the address to listen on', '127.0.0.1')
    .option('--policy <file>', 'what jobs may have')
    .addOption(redis())
    .addOption(data())
    .addOption(concurrency())
    .action(lazily(async () => (await import('./serve-command.js')).serveCommand));

  program
    .command('worker')
    .description("run a server's jobs on this machine's engine")
    .requiredOption('--server <url>', "the server's address")
    .addOption(redis().makeOptionMandatory())
    .option('--health-port <n>', 'answer health checks on this loopback port', wholeNumber(1, 65_535))
    .addOption(data())
    .addOption(concurrency())
    .action(lazily(async () => (await import('./worker-command.js')).workerCommand));

  const keys = program.command('keys').description("manage a server's keys");
  const keyCommand = (usage: string, description: string): Command =>
    keys.command(usage).description(description).addOption(data());
  keyCommand('create <name>', 'make a key and print it, once').action(
    lazily(async () => (await import('./key-commands.js')).createKeyCommand),
  );
  keyCommand('revoke <name>', 'end a key and its open jobs, at once').action(
    lazily(async () => (await import('./key-commands.js')).revokeKeyCommand),
  );
  keyCommand('list', "list the keys' names").action(
    lazily(async () => (await import('./key-commands.js')).listKeysCommand),
  );
}
