import { mkdirSync, writeFileSync } from 'node:fs';
import { PassThrough } from 'node:stream';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { serveModel } from '../../../src/attempt/agent.js';
import { Redactor } from '../../../src/broker/redactor.js';
import { StreamError } from '../../../src/core/errors.js';
import { LIMITS } from '../../../src/core/limits.js';
import { Channel } from '../../../src/protocol/channel.js';
import { MAX_FRAME_BYTES } from '../../../src/protocol/frames.js';
import { ownershipOf } from '../../../src/protocol/ownership.js';
import { ChangeTracker } from '../../../src/runner/change-tracker.js';
import { SandboxFiles } from '../../../src/sandbox/files.js';
import { RunnerLink } from '../../../src/sandbox/runner-link.js';
import { Sandbox } from '../../../src/sandbox/sandbox.js';
import { BlobStore, hashOf } from '../../../src/workspace/blob-store.js';
import { checkArtifact } from '../../../src/workspace/gate.js';
import { tempProject } from '../../support/temp-project.js';

function scriptedRunner(handlers = {}) {
  const [stdin, stdout] = [new PassThrough(), new PassThrough()];
  const runner = new Channel(stdin, stdout);
  for (const [method, handler] of Object.entries(handlers)) runner.handle(method, handler);
  const container = { io: { stdin, stdout, stderrTail: () => '' }, ranOutOfMemory: async () => false };
  const sandbox = new Sandbox('id', new RunnerLink(container), new Map(), async () => {});
  onTestFinished(() => sandbox[Symbol.dispose]());
  return { runner, link: sandbox.link, sandbox };
}

/** The changes in a folder that the stream owns whole. */
function filesOf(root) {
  const nothing = { watched: [], scratch: [], ownsIgnored: [] };
  const tracker = new ChangeTracker(root, ownershipOf(['**']), () => false, nothing);
  return scriptedRunner({ changes: (max) => ({ result: tracker.changes(max) }) }).sandbox.files;
}

test('a command always has a time limit, and one too large to send leaves the sandbox working', async () => {
  const { sandbox } = scriptedRunner({
    exec: ({ timeoutMs }) => ({
      result: { exitCode: 0, timedOut: false, durationMs: timeoutMs, stdoutBytes: 0 },
    }),
  });
  await expect(sandbox.exec('cat', { stdin: Buffer.alloc(MAX_FRAME_BYTES) })).rejects.toMatchObject({
    category: 'limit',
    message: expect.stringContaining('"exec" cannot be sent'),
  });
  expect((await sandbox.exec('true')).durationMs).toBe(LIMITS.commandMs);
});

test.for(['init', 'stop', 'changes', 'read', 'write', 'remove', 'discarded', 'seal', 'exec', 'agent'])(
  'an unanswered "%s" ends',
  async (method) => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    const call = scriptedRunner({ [method]: () => new Promise(() => {}) }).link.call(method);
    vi.advanceTimersByTime(LIMITS.runnerScanMs);
    await expect(call).rejects.toThrow(`did not answer "${method}"`);
  },
);

test.for([
  ['model', { keep: -1, messages: [] }],
  ['activity', { type: 'landed' }],
  ['syntax', { path: 'a'.repeat(5000), beforeBytes: 0 }],
  ['generated', { name: 7 }],
  ['tool', { call: {}, state: { messages: [] } }],
  ['hook', { name: 'onGraphEnd', subject: 'not a state', context: {} }],
])('a "%s" of the wrong shape stops the sandbox before its handler', async ([method, params]) => {
  const { runner, link } = scriptedRunner();
  const handler = vi.fn();
  link.handle(method, handler);
  void runner.call(method, params);
  expect((await link.channel.closed).message).toContain('wrong shape');
  expect(handler).not.toHaveBeenCalled();
});

test('whatever a runner says has changed, only true and owned files pass', async () => {
  using folder = tempProject();
  const blobs = new BlobStore(folder.path('blobs'));
  const body = Buffer.from('hello');
  const mostly = (value, ...lies) =>
    fc.oneof({ arbitrary: fc.constantFrom(...value), weight: 6 }, fc.constantFrom(...lies));
  const path = mostly(
    ['src/a', 'src/b', 'src/c'],
    'src/../x',
    '/x',
    'src/.git/x',
    'src/a/b',
    'src//a',
    'src/\0',
    'other',
    7,
  );
  const entry = fc.record({
    type: mostly(['file', 'executable'], 'fifo'),
    size: mostly([5], 0, 4, 6, -1, 2 ** 50),
    hash: mostly([hashOf(body)], '0'.repeat(64), '../x'),
  });
  const reply = fc.record({
    written: fc.array(fc.tuple(path, entry), { maxLength: 3 }),
    deleted: fc.array(path, { maxLength: 1 }),
    special: mostly([[]], ['src/pipe'], null),
  });
  const seen = { passed: 0, refused: 0 };
  await fc.assert(
    fc.asyncProperty(reply, async (result) => {
      const { link } = scriptedRunner({ changes: () => ({ result }), read: () => ({ body }) });
      const files = new SandboxFiles(link, new Map());
      let artifact;
      try {
        artifact = await files.changes();
        await files.download(artifact, blobs);
        await checkArtifact(artifact, { owns: ['src/'], base: new Map(), blobs });
      } catch (error) {
        seen.refused++;
        return void expect(error).toBeInstanceOf(StreamError);
      }
      seen.passed += Math.sign(artifact.length);
      expect(new Set(artifact.map((change) => change.path)).size).toBe(artifact.length);
      for (const change of artifact)
        expect(change).toMatchObject({
          path: expect.stringMatching(/^src(\/[abc])+$/),
          after: { size: 5, hash: hashOf(body) },
        });
    }),
    { seed: 3, numRuns: 150 },
  );
  expect(Math.min(seen.passed, seen.refused)).toBeGreaterThan(5);
});

test('too many owned files are refused by the limit', async () => {
  using project = tempProject({ a: '', b: '', c: '', d: '' });
  const files = filesOf(project.root);
  await expect(files.changes(3)).rejects.toThrow('Over 3 files changed');
  expect(await files.changes(4)).toHaveLength(4);
});

test('files in a folder whose name is not UTF-8 are refused, not lost', async () => {
  using project = tempProject();
  const folder = Buffer.concat([Buffer.from(project.path('caf')), Buffer.of(0xe9)]);
  mkdirSync(folder);
  writeFileSync(Buffer.concat([folder, Buffer.from('/menu.txt')]), '');
  await expect(filesOf(project.root).changes()).rejects.toThrow(/UTF-8 names.*Remove caf/);
});

test('connections without end stop the sandbox', async () => {
  const { runner, link } = scriptedRunner();
  let opened = 0;
  link.channel.handle('egress.open', () => void opened++);
  for (let count = 0; count <= LIMITS.connectionsOverSandboxLife; count++) runner.notify('egress.open');
  expect((await link.channel.closed).message).toContain('connections');
  expect(opened).toBe(LIMITS.connectionsOverSandboxLife);
});

test('a conversation without end stops the sandbox', async () => {
  const { runner, link } = scriptedRunner();
  serveModel(link, {
    maxTurns: 60,
    history: [],
    redactor: new Redactor([]),
    complete: async () => ({ message: { role: 'assistant', text: '', toolCalls: [] } }),
    signal: new AbortController().signal,
    collect: async () => [],
    checkpoint() {},
    emit() {},
  });
  const turn = () =>
    runner.call('model', { keep: 0, messages: [{ role: 'user', text: 'x'.repeat(23_000_000) }] });
  await turn();
  await turn();
  void turn();
  expect((await link.channel.closed).message).toContain('The conversation grew past');
});

test.for([
  [Object.assign(new Error('ENOSPC: no space left on device'), { code: 'ENOSPC' }), 0],
  [new StreamError('artifact', 'The artifact is refused.'), 1],
])('after a checkpoint fails with "%s", %i turns are paid for', async ([error, turns]) => {
  const { runner, link } = scriptedRunner();
  const complete = vi.fn(async () => ({ message: { role: 'assistant', text: '', toolCalls: [] } }));
  const options = {
    maxTurns: 60,
    history: [],
    redactor: new Redactor([]),
    complete,
    checkpoint() {},
  };
  serveModel(link, { ...options, collect: () => Promise.reject(error) });

  const ending = await Promise.race([link.channel.closed, runner.call('model', { keep: 0, messages: [] })]);

  expect(complete).toHaveBeenCalledTimes(turns);
  expect(ending.name).toBe(turns === 0 ? 'ResumableError' : undefined);
});

test("this machine's full disk is not blamed on the sandbox", async () => {
  const { runner, link, sandbox } = scriptedRunner({
    exec: () => new Promise(() => runner.notify('activity', { type: 'write_refused', path: 'a' })),
  });
  link.handle('activity', () => {
    throw Object.assign(new Error('ENOSPC'), { code: 'ENOSPC', syscall: 'write' });
  });
  await expect(sandbox.exec('true')).rejects.toMatchObject({ code: 'ENOSPC' });
});
