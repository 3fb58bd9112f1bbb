import { pino } from 'pino';
import { loadEnvironment } from '../../broker/dotenv.js';
import { EXIT } from '../../core/errors.js';
import { loadPolicy } from '../../server/policy.js';
import { startServer } from '../../server/server.js';
import { printReady } from '../terminal.js';
import { dataDirectory, type DataFlags, untilStopped } from './server.js';

interface ServeFlags extends DataFlags {
  port: number;
  host: string;
  policy?: string;
  redis?: string;
  concurrency: number;
}

export async function serveCommand(flags: ServeFlags): Promise<number> {
  const log = pino(process.stderr);
  const policy = loadPolicy(flags.policy);
  const env = await loadEnvironment(flags.root, process.env, policy.passEnv);
  await using server = await startServer({
    ...flags,
    policy,
    env,
    log,
    dataDirectory: dataDirectory(flags, 'server'),
  });
  const stopping = untilStopped(log);
  printReady(flags.json, { url: server.url }, `Listening on ${server.url}`);
  await stopping;
  return EXIT.complete;
}
