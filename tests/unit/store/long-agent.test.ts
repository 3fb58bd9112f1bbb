// Twice the turns may cost about twice the bytes, and not four times.
import { gunzipSync, gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { SessionPacker, unpackSession } from '../../../src/attempt/agent-session.js';
import { AgentRecord } from '../../../src/eval/agent-record.js';
import { Ledger, WorkFiles } from '../../../src/store/ledger.js';
import { parseEvents, readEvents } from '../../../src/store/past-runs.js';
import { ProjectStore } from '../../../src/store/project.js';
import { RunRecord } from '../../../src/store/run-record.js';
import { digestOf } from '../../../src/core/files.js';
import { bytesWrittenBy, checkpointsOf, noise } from '../../support/long-conversation.js';
import { tempProject } from '../../support/temp-project.js';

const INSTANCE = { id: 'task', baseCommit: 'abc', problemStatement: 'Mend it.' };

/** Each opens a place for checkpoints in a folder. */
const PLACES = {
  "a stream's work"(root) {
    const files = new WorkFiles(new Ledger(new ProjectStore(root), 'feature'), 'a');
    return {
      save: (checkpoint) => files.write({ key: 'key', progress: { attemptId: 'a', number: 1, checkpoint } }),
      load: () => files.readLatest().progress.checkpoint,
    };
  },
  "an evaluation's trial"(root) {
    const record = new AgentRecord(root, INSTANCE, 1);
    return { save: (checkpoint) => record.saveCheckpoint(checkpoint), load: () => record.lastCheckpoint() };
  },
};

/** A log that grows, and after it a database in which one page changes each turn. */
async function sessionCheckpointsOf(turns) {
  const [packer, database, checkpoints] = [new SessionPacker(), Buffer.from(noise('pages', 4000)), []];
  let log = '';
  for (let turn = 0; turn < turns; turn++) {
    log += noise(turn, 150);
    database.write(noise(turn, 1), (turn * 77_777) % 250_000);
    const files = Object.entries({ log: log.length, pages: database.length });
    const body = Buffer.concat([Buffer.from(log), database]);
    const session = await packer.pack({ id: 'one', files }, body);
    expect(unpackSession(session).equals(body)).toBe(true);
    checkpoints.push({ messages: [], artifact: [], session });
  }
  return checkpoints;
}

describe.runIf(process.platform === 'linux').each(Object.entries(PLACES))('%s', (_, open) => {
  function bytesFor(checkpoints) {
    using folder = tempProject();
    const { save } = open(folder.root);
    const bytes = bytesWrittenBy(() => checkpoints.forEach(save));
    expect(JSON.stringify(open(folder.root).load())).toBe(JSON.stringify(checkpoints.at(-1)));
    return bytes;
  }

  test('grows linearly with a conversation, a state and a list of files', () => {
    const [half, whole] = [50, 100].map((turns) => bytesFor([...checkpointsOf(turns)]));
    expect(whole / half).toBeLessThan(2.1);
  });

  test("grows linearly with an outside agent's session", async () => {
    const checkpoints = await sessionCheckpointsOf(60);
    expect(bytesFor(checkpoints) / bytesFor(checkpoints.slice(0, 30))).toBeLessThan(2.1);
  });

  test('follows a conversation that is cut down', () => {
    const checkpoints = [...checkpointsOf(10)];
    const { messages } = checkpoints.at(-1);
    const shorter = [{ role: 'user', text: 'A summary.' }, ...messages.slice(-2)];
    expect(bytesFor([...checkpoints, { messages: shorter, artifact: [] }])).toBeGreaterThan(0);
  });
});

test("an evaluation's checkpoint from an earlier release is taken up", () => {
  const [checkpoint, next] = checkpointsOf(1);
  const earlier = { formatVersion: 1, key: digestOf(INSTANCE), checkpoint };
  using folder = tempProject({ 'checkpoints/task.json': `${JSON.stringify(earlier)}\n` });
  const record = new AgentRecord(folder.root, INSTANCE, 1);
  expect(record.lastCheckpoint()).toEqual(checkpoint);
  record.saveCheckpoint(next);
  expect(record.lastCheckpoint()).toEqual(next);
});

test('a session is still gzip in base64, so this release and earlier ones can read each other', async () => {
  const body = Buffer.from(noise(0, 3000));
  const listing = { id: 'one', files: Object.entries({ a: 100, empty: 0, b: body.length - 100 }) };
  const { content } = await new SessionPacker().pack(listing, body);
  expect(gunzipSync(Buffer.from(content, 'base64')).equals(body)).toBe(true);
  expect(unpackSession({ ...listing, content: gzipSync(body).toString('base64') }).equals(body)).toBe(true);
});

test("a run's log grows linearly with the files of its agents, and gives each list back whole", () => {
  function bytesFor(turns) {
    using project = tempProject();
    const store = new ProjectStore(project.root);
    const streams = [{ id: 'a' }, { id: 'b' }];
    using record = new RunRecord(store, { type: 'run_started', runId: 'run', time: 0, streams });
    const events = [...checkpointsOf(turns)].flatMap(({ artifact }) => [
      { type: 'files_saved', streamId: 'a', attemptId: 'a', time: 1, artifact },
      { type: 'files_saved', streamId: 'b', attemptId: 'b', time: 1, artifact: artifact.slice(2) },
    ]);
    for (const event of events) record.add(event);

    expect(readEvents(store, 'run').slice(1)).toEqual(events);
    const log = project.read('.orchex/runs/run/events.jsonl');
    const savedFiles = new Map();
    const followed = log.split('\n').flatMap((line) => parseEvents(line, savedFiles));
    expect(followed.slice(1)).toEqual(events);
    return log.length;
  }
  expect(bytesFor(60) / bytesFor(30)).toBeLessThan(2.2);
});
