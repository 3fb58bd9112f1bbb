import { EXIT } from '../../errors.js';
import { connectEngine, type Engine, findEngine } from '../../sandbox/engine/connect-engine.js';
import { stopPrivateEngine } from '../../sandbox/engine/private-engine.js';
import type { CommonFlags } from '../common-flags.js';
import { printProgress, printResult } from '../output.js';

/** `status` starts nothing, `start` starts the private engine unless an engine runs, and `stop` stops only the private one. */
export async function engineCommand(
  action: 'status' | 'start' | 'stop',
  { json }: CommonFlags,
): Promise<number> {
  const { env } = process;
  if (action === 'stop') {
    const stopped = await stopPrivateEngine(env);
    printResult(json, { stopped }, [
      stopped ? 'The private engine has stopped. Its images are kept.' : 'No private engine is running.',
    ]);
    return EXIT.complete;
  }
  const { engine, refusals } =
    action === 'start'
      ? { engine: await connectEngine({ env, onProgress: printProgress }), refusals: [] }
      : await findEngine(env);
  if (!engine) {
    printResult(json, { running: false, refusals }, [
      'No container engine answers.',
      ...refusals,
      'Try: orchex-sandbox engine start',
    ]);
    return EXIT.environment;
  }
  const { docker: _client, ...facts } = engine;
  printResult(json, { running: true, ...facts }, describe(engine));
  return EXIT.complete;
}

function describe(engine: Engine): string[] {
  const limits = Object.entries(engine.supports).map(([name, holds]) => (holds ? name : `no ${name}`));
  return [
    `Engine    ${engine.flavour}${engine.isPrivate ? ' (private; stop it with `orchex-sandbox engine stop`)' : ''}`,
    `Address   ${engine.host}`,
    `Machine   ${engine.architecture}, ${engine.cpus} CPUs`,
    `Limits    ${limits.join(', ')}`,
    `Runtimes  ${engine.runtimes.join(', ')}`,
  ];
}
