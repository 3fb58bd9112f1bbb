import { type Command, Option } from 'commander';
import { wholeNumber } from '../eval/flags.js';
import type { KeysFlags, ServeFlags, WorkerFlags } from './server-commands.js';

const data = (): Option =>
  new Option('--data <dir>', 'where it keeps its data (default: in the state directory)').env(
    'ORCHEX_DATA_DIR',
  );
const redis = (): Option =>
  new Option('--redis <url>', 'the Redis that holds the queue').env('ORCHEX_REDIS_URL');
const concurrency = (): Option =>
  new Option('--concurrency <n>', 'most jobs at once').argParser(wholeNumber(1, 1000)).default(4);

export function registerServer(program: Command, common: () => { root: string; json: boolean }): void {
  const commands = (): Promise<typeof import('./server-commands.js')> => import('./server-commands.js');

  program
    .command('serve')
    .description('take jobs over HTTP, and run them here or hand them to workers')
    .option('--port <n>', 'the port; 0 picks a free one', wholeNumber(0, 65_535), 8787)
    .option('--host <address>', 'the address to listen on', '127.0.0.1')
    .option('--policy <file>', 'what jobs may have')
    .addOption(redis())
    .addOption(data())
    .addOption(concurrency())
    .action(async (flags: ServeFlags) => {
      process.exitCode = await (await commands()).serveCommand({ ...flags, ...common() });
    });

  program
    .command('worker')
    .description("run a server's jobs on this machine's engine")
    .requiredOption('--server <url>', "the server's address")
    .addOption(redis().makeOptionMandatory())
    .option('--health-port <n>', 'answer health checks on this loopback port', wholeNumber(1, 65_535))
    .addOption(data())
    .addOption(concurrency())
    .action(async (flags: WorkerFlags) => {
      process.exitCode = await (await commands()).workerCommand({ ...flags, ...common() });
    });

  const keys = program.command('keys').description("manage a server's keys");
  const actions = {
    create: 'make a key and print it, once',
    revoke: 'end a key and its open jobs, at once',
    list: "list the keys' names",
  } as const;
  for (const action of ['create', 'revoke', 'list'] as const) {
    const command = keys
      .command(action === 'list' ? action : `${action} <name>`)
      .description(actions[action])
      .addOption(data());
    command.action(async () => {
      process.exitCode = await (
        await commands()
      ).keysCommand(action, command.args[0] ?? '', {
        ...command.opts<KeysFlags>(),
        ...common(),
      });
    });
  }
}
