import { deepEqual, equal, ok } from 'node:assert/strict';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { packagePath } from '../../src/core/directories.ts';
import { mockAnthropic } from '../../tests/support/mock-anthropic.ts';
import { compare } from '../compare.mjs';
import { manifestFor, runCli } from '../our-run.mjs';

const TURNS = 500;
/** Twice the turns cost twice the bytes if the growth is linear, and four times if it is with the square. */
const LINEAR = 2.2;

export async function longAgent(bench) {
  // The first run also fills this machine's caches.
  await megabytesWritten(bench, 1);
  const half = await megabytesWritten(bench, TURNS / 2);
  const whole = await megabytesWritten(bench, TURNS);
  const measure = `Written to files for an agent of ${TURNS} turns`;
  return [compare(measure, [whole], `${TURNS / 2} turns`, [half], { atMost: LINEAR, unit: 'MB' })];
}

/** Each turn adds a file, and 2 kB to the conversation. */
async function megabytesWritten(bench, turns) {
  await using mock = await mockAnthropic(({ turn }) => {
    // The mock would keep every request, each with the whole conversation.
    mock.requests.length = 0;
    const command = `mkdir -p notes; head -c 1500 /dev/urandom | base64 | tee notes/${turn}.txt`;
    const reply = turn < turns ? { tools: [{ name: 'bash', input: { command } }] } : { text: 'Done.' };
    // With so few tokens, the conversation is never summarised.
    return { ...reply, usage: { input: 100, output: 10 } };
  });
  const project = await bench.generate(40);
  const agent = {
    plan: 'Write the notes, one file in each turn.',
    provider: 'anthropic',
    owns: ['notes/'],
    verify: ['test -s notes/0.txt'],
    budget: { maxTurns: turns + 1 },
    timeoutMs: 3_600_000,
  };
  const manifest = `${project.root}.json`;
  writeFileSync(manifest, JSON.stringify(manifestFor(project, { agent })));
  const { pid, stderr } = await runCli(
    { ...bench, timedEnv: { ...bench.timedEnv, ...mock.env } },
    ['-C', project.root, 'run', manifest, '--json'],
    ['--require', packagePath('bench/report-written-bytes.cjs')],
  );

  deepEqual(mock.rejections, []);
  equal(readdirSync(join(project.root, 'notes')).length, turns, 'Not every file landed.');
  const bytes = Number(stderr.match(new RegExp(`^${pid} write_bytes: (\\d+)`, 'm'))?.[1]);
  ok(bytes > 0, 'The kernel counted no writes. Set TMPDIR to a folder on a disk, not in memory.');
  return bytes / 1e6;
}
