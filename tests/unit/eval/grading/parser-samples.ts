// Logs of tiny suites, as their runners printed them. Those under written/ only imitate a runner.
import { readFileSync } from 'node:fs';
import { linesOf } from '../../../../src/eval/grading/parsers/log-parser.js';

export const [P, F, E, S, X] = ['PASSED', 'FAILED', 'ERROR', 'SKIPPED', 'XFAIL'];

export const sample = (name) =>
  readFileSync(new URL(`../../../fixtures/test-logs/${name}.txt`, import.meta.url), 'utf8');

export const statusesIn = (text, parser) => Object.fromEntries(parser(linesOf(text)));

const UNITS = [' ', '1', ' (', '. =', '\n  1)', '<a>', '<testcase name="a">', 'Chrome 1 ('];

/** Seconds of processor time to read the sample with a long run of each unit inside the line of its first result. */
export function secondsOnHostile(text, parser) {
  const lines = linesOf(text);
  const at = lines.findIndex((_, index) => [...parser(lines.slice(0, index + 1))].length > 0);
  const [before, after] = [lines.slice(0, at + 1).join('\n'), lines.slice(at + 1).join('\n')];
  const start = process.cpuUsage();
  for (const unit of UNITS) statusesIn(`${before}${unit.repeat(50_000 / unit.length)}x\n${after}`, parser);
  return process.cpuUsage(start).user / 1e6;
}
