import { describeMachine } from './describe-machine.mjs';
import { openBench } from './open-bench.mjs';
import { parseOptions } from './parse-options.mjs';
import { renderReport } from './render-report.mjs';
import { eightStreams, firstSandbox } from './rows/first-use.mjs';
import { dependency } from './rows/dependency.mjs';
import { evaluationStart } from './rows/evaluation.mjs';
import { fileCall, firstGitStatus, shellCommand } from './rows/in-sandbox.mjs';
import { longAgent } from './rows/long-agent.mjs';
import { memory } from './rows/memory.mjs';
import { manyStreams } from './rows/many-streams.mjs';
import { remote } from './rows/remote.mjs';
import { sandboxStart } from './rows/sandbox-start.mjs';
import { startUp } from './rows/start-up.mjs';
import { wholeRuns } from './rows/whole-run.mjs';

const MEASURES = {
  'first-sandbox': firstSandbox,
  'git-status': firstGitStatus,
  run: wholeRuns('large'),
  'run-real': wholeRuns('real'),
  eval: evaluationStart,
  exec: shellCommand,
  remote,
  'long-agent': longAgent,
};

/** Taken only when named, to keep the usual run short. */
const FURTHER_MEASURES = {
  start: sandboxStart('large', 4),
  'start-small': sandboxStart('small', 1.5),
  'start-real': sandboxStart('real'),
  file: fileCall,
  cli: startUp,
  eight: eightStreams,
  dependency,
  many: manyStreams,
  memory,
};

/** Returns the exit code. A missed target is a result; a measure that could not be taken is a failure. */
export async function main() {
  const options = parseOptions(Object.keys(MEASURES), Object.keys(FURTHER_MEASURES));
  const stop = new AbortController();
  process.on('SIGINT', () => stop.abort(new Error('Interrupted.')));
  const started = performance.now();
  await using bench = await openBench(options, stop.signal);
  const rows = [];
  const failures = [];
  for (const name of options.only) {
    if (stop.signal.aborted) break;
    const before = performance.now();
    try {
      const measure = MEASURES[name] ?? FURTHER_MEASURES[name];
      rows.push(...(await measure(bench)).map((row) => ({ name, engine: bench.engineName, ...row })));
    } catch (error) {
      failures.push({ name, error: error.message });
    }
    console.error(`${name}: took ${Math.round((performance.now() - before) / 1000)} s`);
  }
  const seconds = Math.round((performance.now() - started) / 1000);
  const report = { formatVersion: 1, machine: await describeMachine(bench), seconds, rows, failures };
  console.log(options.json ? JSON.stringify(report, null, 2) : renderReport(report));
  if (stop.signal.aborted) return 130;
  return failures.length > 0 ? 1 : 0;
}
