import { equal } from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { CONTAINER } from '../../src/protocol/container-layout.ts';
import { compare } from '../compare.mjs';
import { openOurSandbox } from '../our-sandbox.mjs';
import { interleave, median, timed } from '../sampling.mjs';

/** These calls are so short that one side's aftermath would fall into the next side's time, so they take turns in blocks. */
const CALLS_PER_BLOCK = 20;

export async function shellCommand(bench) {
  const project = await bench.small();
  await using sandbox = await openOurSandbox(bench, project);
  await using peer = await (await bench.sandcastle()).open(project);
  const [ours, docker, sandcastle] = await interleave(bench.repeats, [
    inBlock(expecting('', () => sandbox.exec('true'))),
    inBlock(expecting('', async () => (await bench.docker('exec', sandbox.id, 'true')).stdout)),
    inBlock(expecting('', () => peer.exec('true'))),
  ]);
  const measure = 'A no-op shell command in a running sandbox';
  return [
    compare(measure, ours, '`docker exec`', docker, { faster: 30 }),
    compare(measure, ours, 'Sandcastle', sandcastle, { faster: 30 }),
  ];
}

export async function fileCall(bench) {
  const project = await bench.small();
  const content = readFileSync(join(project.root, project.edited), 'utf8');
  const path = `${CONTAINER.workspace}/${project.edited}`;
  await using sandbox = await openOurSandbox(bench, project);
  const [ours, docker] = await interleave(bench.repeats, [
    inBlock(expecting(content, () => sandbox.read(project.edited))),
    inBlock(expecting(content, async () => (await bench.docker('exec', sandbox.id, 'cat', path)).stdout)),
  ]);
  return [
    compare('A file call: 4 kB read from the sandbox', ours, '`docker exec cat`', docker, { faster: 100 }),
  ];
}

export async function firstGitStatus(bench) {
  const project = await bench.large();
  const sandcastle = await bench.sandcastle();
  const statusIn = (open) => async () => {
    await using sandbox = await open();
    return await expecting('', () => sandbox.exec('git status --porcelain'))();
  };
  const [ours, peer] = await interleave(
    bench.slowRepeats,
    [statusIn(() => openOurSandbox(bench, project)), statusIn(() => sandcastle.open(project))],
    { warmUps: 0 },
  );
  return [
    compare(`The first \`git status\` in a sandbox, ${project.label}`, ours, 'Sandcastle', peer, {
      atMost: 2,
    }),
  ];
}

function expecting(output, action) {
  return async () => {
    const { ms, value } = await timed(action);
    equal(value, output);
    return ms;
  };
}

function inBlock(sample) {
  return async () => {
    const samples = [];
    while (samples.length < CALLS_PER_BLOCK) samples.push(await sample());
    return median(samples);
  };
}
