import { EXIT } from '../../errors.js';
import type { Check } from '../../supervisor/maintenance/check.js';
import { doctor } from '../../supervisor/maintenance/doctor.js';
import type { CommonFlags } from '../common-flags.js';
import { printProgress, printResult } from '../output.js';
import { interruptSignal } from '../interrupt.js';

export async function doctorCommand({ root, json }: CommonFlags): Promise<number> {
  const signal = interruptSignal();
  let checks: Check[];
  try {
    checks = await doctor({ root, env: process.env, signal, onProgress: printProgress });
  } catch (error) {
    if (signal.aborted) return EXIT.interrupted;
    throw error;
  }
  const failed = checks.filter(({ status }) => status === 'failed').map(({ name }) => name);
  const ok = failed.length === 0;
  const verdict = ok ? 'Every protection holds.' : `Failed: ${failed.join(', ')}.`;
  const lines = checks.flatMap((check, index) => describe(check, checks[index - 1]));
  printResult(json, { ok, checks }, [...lines, '', verdict]);
  return ok ? EXIT.complete : EXIT.environment;
}

function describe({ name, status, detail, remedy, sandbox }: Check, previous?: Check): string[] {
  const head = status.padEnd(9) + name.padEnd(14);
  const body = [detail, ...(remedy ? [remedy] : [])].join('\n');
  return [
    ...(sandbox === previous?.sandbox ? [] : ['', `In ${sandbox}:`]),
    head + body.replaceAll('\n', `\n${' '.repeat(head.length)}`),
  ];
}
