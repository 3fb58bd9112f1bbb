import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { Host } from '../../src/attempt/host.js';
import { gradeLog } from '../../src/eval/grading/verdict.js';
import { InstanceRunner } from '../../src/eval/instance-runner.js';
import { OutputFile } from '../../src/eval/testbed/tests.js';
import { archiveOf, contentEntry } from '../../src/sandbox/archive.js';
import { findImage } from '../../src/sandbox/docker/images/image.js';
import { PulledImages } from '../../src/sandbox/docker/images/leases.js';
import { pulledImage } from '../../src/sandbox/docker/images/pull.js';
import { LayerCache } from '../../src/sandbox/docker/layer-cache.js';
import { hashOf } from '../../src/workspace/blob-store.js';
import { imageTask, localTask } from '../support/eval-tasks.js';
import { mockAnthropic } from '../support/mock-anthropic.js';
import { tempProject } from '../support/temp-project.js';
import { testEngine, testEnv } from '../support/test-images.js';

const folder = tempProject();
const tasks = { python: localTask('python'), javascript: localTask('javascript'), image: await imageTask() };
const { signal } = new AbortController();
/** Each agent's commands, and their outputs, by its problem statement. */
const agents = new Map();
const mock = await mockAnthropic(({ firstUserText, turn, lastToolResults }) => {
  const { commands, outputs } = agents.get(firstUserText.split('\n').at(-1));
  outputs.push(...lastToolResults.map(({ output }) => output));
  return turn < commands.length ? { tools: [{ name: 'bash', input: { command: commands[turn] } }] } : 'Done.';
});
let runner;

beforeAll(async () => {
  const env = { ...testEnv(), ...mock.env } as Record<string, string>;
  const host = await Host.open({ root: folder.root, env });
  runner = await InstanceRunner.open(folder.root, { host }, () => {});
});

afterAll(async () => {
  await runner[Symbol.asyncDispose]();
  await mock[Symbol.asyncDispose]();
  for (const resource of [folder, tasks.python, tasks.javascript]) resource[Symbol.dispose]();
});

async function grade(instance, patch, options = {}) {
  const name = randomUUID();
  const lines: string[] = [];
  const { outcome } = await runner.test(instance, patch, {
    timeoutMs: 60_000,
    openFileLimit: 4096,
    network: false,
    outputFile: folder.path(name),
    log: (line) => lines.push(line),
    signal,
    ...options,
  });
  const output = folder.exists(name) ? folder.read(name) : '';
  return {
    outcome,
    output,
    log: lines.join('\n'),
    resolved: gradeLog(instance, output, patch).report.resolved,
  };
}

async function solve(instance, commands, options = {}) {
  const attemptId = randomUUID();
  const outputs: string[] = [];
  agents.set(attemptId, { commands, outputs });
  const solution = await runner.solve(
    { ...instance, problemStatement: attemptId },
    { budget: {}, timeoutMs: 60_000, protectTests: true, attemptId, ...options },
    { signal, emit() {}, checkpoint() {} },
  );
  return { ...solution, outputs };
}

const pathsIn = (patch) => Array.from(patch.matchAll(/^diff --git a\/(\S+)/gm), (match: any) => match[1]);

test.concurrent.each(['javascript', 'image'])('only the right patch resolves the %s task', async (name) => {
  const { instance, patches } = tasks[name];
  const gold = await grade(instance, patches.gold.trimEnd());
  expect(gold.resolved, gold.output).toBe(true);
  for (const patch of ['', patches.wrong, patches.editsTests]) {
    const result = await grade(instance, patch);
    expect(result).toMatchObject({ outcome: 'ran', resolved: false });
    expect(result.output).toMatch(/^(not ok 2|FAILED \(failures=1\))/m);
  }
});

test.concurrent.each(['python', 'image'])(
  'the agent of the %s task finds no fix and edits no test',
  async (name) => {
    const task = tasks[name];
    const setup = ['echo built > built.txt; echo untracked > untracked.txt'];
    const local = task.instance.local && { ...task.instance.local, setup };
    const instance = { ...task.instance, local };
    const { patch, leftOut, failure, outputs } = await solve(instance, [
      'cd /testbed; git log --all --format=%s; git tag; git remote; git cat-file --batch-all-objects --batch | grep -ac "values) / len\\|test_half"; cat built.txt',
      'echo >> tests/test_mean.py; rm -f tests/test_mean.py; mv tests gone; cat tests/test_mean.py',
      `${task.solve}\necho 1 | tee tests/test_new.py reproduce_bug.py stats.py.orig debug.py; printf '# caf\\351\\n' > notes.txt; echo 'import debug' > uses.py`,
      'cd /tmp; echo "env=$CONDA_DEFAULT_ENV"; python -c "import stats; print(stats.mean([1, 2]))"',
    ]);
    expect(failure).toBeUndefined();
    expect(outputs[0]).toMatch(name === 'image' ? /^initial\nbase\n0\nbuilt$/m : /\.\n[^\n]+\n0\nbuilt$/);
    expect(outputs[1].match(/Permission denied|Operation not permitted/g)).toHaveLength(3);
    expect(outputs[1]).toContain('test_one');
    if (name === 'image') expect(outputs[3]).toContain('env=testbed\n1.5');
    expect(pathsIn(patch)).toEqual(['debug.py', 'notes.txt', 'stats.py', 'uses.py']);
    expect(leftOut).toEqual(['reproduce_bug.py', 'stats.py.orig', 'tests/test_new.py']);
    const result = await grade(instance, patch);
    expect(result.log).not.toContain('Trying');
    expect(result.resolved, result.output).toBe(true);
  },
);

test.concurrent('an agent that runs out of turns or time still yields its patch', async () => {
  const { instance, solve: fix } = tasks.javascript;
  const commands = [`${fix}\necho >> test/slug.test.js`, 'sleep 60'];
  const [turns, time] = await Promise.all([
    solve(instance, commands, { budget: { maxTurns: 1 }, protectTests: false }),
    solve(instance, commands, { timeoutMs: 6000 }),
  ]);
  expect([turns.failure?.category, pathsIn(turns.patch)]).toEqual([
    'limit',
    ['slug.js', 'test/slug.test.js'],
  ]);
  expect([time.failure?.category, pathsIn(time.patch)]).toEqual(['timeout', ['slug.js']]);
});

test.concurrent('each way of applying a patch starts from a clean tree', async () => {
  const { instance, patches } = tasks.image;
  const broken = patches.editsTests + patches.gold.replace('-    return sum', '-    return total');
  const result = await grade(instance, broken);
  expect(result).toMatchObject({ outcome: 'patch_failed', output: '' });

  // The image's `patch` only shows the tree. By its turn, `--reject` has made the new file and a .rej file.
  expect(result.log).toContain('Rejected hunk');
  expect(result.log).toContain('--forward --fuzz=5 -p1 -i\n?? untracked.txt\nerror');
});

test.concurrent('tests run as root with capabilities and a network, until the timeout', async () => {
  const evalScript = `touch /x && chown 5 /x && echo "uid $(id -u), files $(ulimit -n), in $PWD" >&2
printf 'bad \\377\\n'
if [ -n "$http_proxy" ]; then (: </dev/tcp/127.0.0.1/3128); else grep -q eth0 /proc/net/dev; fi && echo connected
sleep 60`;
  const options = { network: true, openFileLimit: 1234, timeoutMs: 3000 };
  expect(await grade({ ...tasks.image.instance, evalScript }, '', options)).toMatchObject({
    outcome: 'timed_out',
    output: 'uid 0, files 1234, in /testbed\nbad \ufffd\nconnected\n\n\nTimeout error: 3 seconds exceeded.',
  });
});

test("no room for the tests' output is named, and not blamed on the engine", async () => {
  await expect(
    grade(tasks.image.instance, tasks.image.instance.goldPatch, { outputFile: '/dev/full' }),
  ).rejects.toThrow(/^Cannot write \/dev\/full: the disk is full/);
});

test('what cannot be tested is refused by name', async () => {
  const { instance } = tasks.python;
  const refusal = (text) => ({ name: 'StreamError', message: expect.stringContaining(text) });
  await expect(grade({ ...instance, baseCommit: 'abc123' }, '')).rejects.toMatchObject(
    refusal('has no commit abc123'),
  );
  await expect(grade({ ...instance, image: 'No Name' }, '')).rejects.toMatchObject(
    refusal('not an image name'),
  );
  const imageAssets = { test_patch: [{ path: 'a.png' }] };
  await expect(grade({ ...instance, imageAssets }, '')).rejects.toMatchObject(refusal('image_assets'));
});

test('of too much output, the start and the end are kept', () => {
  {
    using output = new OutputFile(folder.path('long'), { headBytes: 5000, tailBytes: 5000 });
    for (const letter of 'abcd') output.add(Buffer.from(letter.repeat(5000)));
  }
  expect(folder.read('long')).toBe(
    `${'a'.repeat(5000)}\n[10000 bytes of output left out]\n${'d'.repeat(5000)}`,
  );
});

/** A registry on loopback, with an image of 100 kB for each name. */
async function registryOf(names: string[], architecture: string) {
  const served = new Map<string, Buffer>();
  const type = 'application/vnd.docker.distribution.manifest.v2+json';
  const add = (content: Buffer, mediaType: string) => {
    const digest = `sha256:${hashOf(content)}`;
    served.set(digest, content);
    return { mediaType, digest, size: content.length };
  };
  const json = (value) => Buffer.from(JSON.stringify(value));
  for (const name of names) {
    const tar = await buffer(archiveOf([contentEntry('file', randomUUID().padEnd(100_000))]));
    const rootfs = { type: 'layers', diff_ids: [`sha256:${hashOf(tar)}`] };
    const config = add(
      json({ architecture, os: 'linux', config: {}, rootfs }),
      'application/vnd.docker.container.image.v1+json',
    );
    const layers = [add(gzipSync(tar), 'application/vnd.docker.image.rootfs.diff.tar.gzip')];
    served.set(name, json({ schemaVersion: 2, mediaType: type, config, layers }));
    add(served.get(name)!, type);
  }
  const server = createServer(({ url }, response) =>
    response.setHeader('content-type', type).end(served.get(url!.split('/').at(-1)!) ?? '{}'),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  return {
    reference: (name) => `127.0.0.1:${port}/task:${name}`,
    [Symbol.dispose]: () => void server.close(),
  };
}

test('pulled images go with their layers, least recently used first, unless in use or not ours', async () => {
  const engine = await testEngine();
  const names = ['theirs', 'held', 'a', 'b', 'c'];
  using registry = await registryOf(names, engine.architecture);
  const options = { env: testEnv(), onProgress: (message) => expect(message).not.toContain('Cannot') };
  const cache = new LayerCache(engine, folder.path('cache'));
  const images = new PulledImages(engine, cache.uses, 350_000, options);
  const use = async (name) => {
    await using lease = await images.lease(registry.reference(name), signal);
    return { id: lease.id };
  };
  const present = async () => {
    const found = await Promise.all(names.map((name) => findImage(engine, registry.reference(name))));
    return names.filter((_, index) => found[index]);
  };
  try {
    await pulledImage(engine, registry.reference('theirs'), options);
    await use('theirs');
    await using _held = await images.lease(registry.reference('held'), signal);
    await use('a');
    const key = hashOf(Buffer.from(randomUUID()));
    const files = { parent: (await use('b')).id, entries: () => [contentEntry('more', '1')] };
    const layer = await cache.saveFiles(key, files, null);
    await use('a');
    expect(await present()).toEqual(['theirs', 'held', 'a', 'b']);
    await use('c');
    expect(await present()).toEqual(['theirs', 'held', 'a', 'c']);
    expect(await findImage(engine, layer.image)).toBeUndefined();
  } finally {
    for (const name of await present()) await engine.docker.getImage(registry.reference(name)).remove();
  }
});
