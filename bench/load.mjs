// Many clients against a real server, Redis and workers on loopback. Fails if a job is lost, wrong or run twice.
import { readFileSync } from 'node:fs';
import { availableParallelism, cpus, totalmem } from 'node:os';
import { parseArgs } from 'node:util';
import pLimit from 'p-limit';
import { DEFAULT_CHECKS } from '../src/manifest/manifest.ts';
import { defaultSandbox } from '../src/manifest/resolver.ts';
import { DEFAULT_CLOUD_CONFIG, JobClient } from '../src/remote/job-client.ts';
import { uploadBlobs, uploadSnapshot } from '../src/remote/transfer.ts';
import { submittedSchema } from '../src/remote/wire-job.ts';
import { Keys } from '../src/server/keys.ts';
import { hashOf } from '../src/workspace/blob-store.ts';
import { startRedis, startWorker } from '../tests/support/redis.ts';
import { startServe } from '../tests/support/server.ts';
import { testEnv } from '../tests/support/test-images.ts';
import { timed } from './sampling.mjs';

const DEFAULTS = { jobs: 1000, clients: 20, containers: 0 };
const OPEN_JOBS_PER_CLIENT = 5;
const SNAPSHOT_FILES = 50;
const WORKER_SLOTS = 4;
const LOST_AFTER_MS = 300_000;

const contents = new Map();
const source = { open: ({ hash }) => contents.get(hash) };

process.exitCode = await main(readOptions());

async function main({ jobs, clients, containers }) {
  await using redis = await startRedis();
  await using server = await startServe({ args: ['--redis', redis.url] });
  await using first = await startWorker(server, redis, { env: testEnv(), concurrency: WORKER_SLOTS });
  await using second = await startWorker(server, redis, { env: testEnv(), concurrency: WORKER_SLOTS });
  const everyone = await Promise.all(
    Array.from({ length: clients }, (_, index) => openClient(server, index)),
  );

  // Spread evenly over the clients and over the run.
  const real = new Set(
    Array.from({ length: containers }, (_, nth) => {
      const stride = Math.floor(jobs / containers);
      return nth * stride + (nth % stride);
    }),
  );
  const { ms, value: outcomes } = await timed(() =>
    Promise.all(
      Array.from({ length: jobs }, (_, index) => {
        const client = everyone[index % clients];
        return client.limit(() => runJob(client, index, real.has(index)));
      }),
    ),
  );

  const starts = [...first.started(), ...second.started()];
  const started = new Set(starts);
  const count = (isFault) => outcomes.filter(isFault).length;
  const faults = {
    'Lost or failed': count(({ id, job }) => job.status !== 'completed' || !started.has(id)),
    'Wrong result': count(({ isRight }) => !isRight),
    'Made twice': count(({ id, repeatId }) => id !== repeatId),
    'Run twice': starts.length - started.size,
  };
  const peakKb = /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${server.process.pid}/status`, 'utf8'))[1];
  const figures = {
    Hardware: `${availableParallelism()} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GB`,
    Jobs: `${jobs} from ${clients} clients; ${count(({ hadSandbox }) => hadSandbox)} started a container`,
    'By worker': `${first.started().length} and ${second.started().length}`,
    ...faults,
    Throughput: `${((jobs / ms) * 1000).toFixed(1)} jobs a second, for ${(ms / 1000).toFixed(1)} s`,
    Submission: percentiles(outcomes.map(({ submitMs }) => submitMs)),
    'To result': percentiles(outcomes.map(({ totalMs }) => totalMs)),
    'Server memory': `${Math.round(peakKb / 1024)} MB at most`,
  };
  for (const [name, value] of Object.entries(figures)) console.log(`${name.padEnd(15)} ${value}`);
  for (const error of new Set(outcomes.flatMap(({ job }) => job.error ?? []))) console.error(error);
  return Object.values(faults).some((amount) => amount > 0) ? 1 : 0;
}

function readOptions() {
  const options = Object.fromEntries(Object.keys(DEFAULTS).map((name) => [name, { type: 'string' }]));
  const given = Object.entries(parseArgs({ options }).values);
  const read = { ...DEFAULTS, ...Object.fromEntries(given.map(([name, text]) => [name, Number(text)])) };
  const { jobs, clients, containers } = read;
  if (
    Object.values(read).every(Number.isInteger) &&
    jobs > 0 &&
    clients > 0 &&
    containers >= 0 &&
    containers <= jobs
  )
    return read;
  console.error('Give whole numbers: --jobs and --clients from 1, and --containers from 0 to --jobs.');
  return process.exit(2);
}

async function openClient(server, index) {
  const key = new Keys(server.home.path('data')).create(`client-${index}`);
  const jobs = new JobClient(server.url, key, DEFAULT_CLOUD_CONFIG);
  const tree = new Map(
    Array.from({ length: SNAPSHOT_FILES }, (_, file) => [
      `src/${file}.txt`,
      fileOf(`${index} ${file}\n`.repeat(200)),
    ]),
  );
  const { digest } = await uploadSnapshot(jobs.api, tree, source);
  return { jobs, snapshot: digest, limit: pLimit(OPEN_JOBS_PER_CLIENT) };
}

/** Each job's artifact is a file of its own: written in a container, or else sent along as its starting point. */
async function runJob({ jobs, snapshot }, index, isReal) {
  const id = `load-${index}`;
  const after = fileOf(`${id}\n`);
  if (!isReal) await uploadBlobs(jobs.api, [after], source);
  const stream = {
    id,
    name: id,
    owns: ['out.txt'],
    reads: [],
    commands: isReal ? [`echo ${id} >> out.txt`] : [],
    setup: [],
    verify: [],
    checks: { ...DEFAULT_CHECKS, parse: false },
    timeoutMs: LOST_AFTER_MS,
    budget: {},
    sandbox: defaultSandbox(),
  };
  const startFrom = isReal ? undefined : [{ path: 'out.txt', before: null, after }];
  const json = { streamId: id, attempt: { id, stream, snapshot, changes: [], dependencies: [], startFrom } };
  const submit = () =>
    jobs.api.json(submittedSchema, 'POST', '/execute', { json, headers: { 'idempotency-key': id } });

  const { ms: submitMs, value: answers } = await timed(() => Promise.all([submit(), submit()]));
  let hadSandbox = false;
  const onEvent = ({ type }) => (hadSandbox ||= type === 'sandbox_started');
  const { ms, value: job } = await timed(() =>
    jobs.follow(answers[0].jobId, { timeoutMs: LOST_AFTER_MS, onEvent }),
  );
  const isRight = job.artifact?.changes.length === 1 && job.artifact.changes[0].after?.hash === after.hash;
  return {
    id: answers[0].jobId,
    repeatId: answers[1].jobId,
    job,
    isRight,
    hadSandbox,
    submitMs,
    totalMs: submitMs + ms,
  };
}

function fileOf(text) {
  const bytes = Buffer.from(text);
  const entry = { type: 'file', size: bytes.length, hash: hashOf(bytes) };
  contents.set(entry.hash, bytes);
  return entry;
}

function percentiles(samples) {
  const sorted = samples.toSorted((a, b) => a - b);
  const at = (percent) => Math.round(sorted[Math.ceil((sorted.length * percent) / 100) - 1]);
  return [50, 95, 99].map((percent) => `p${percent} ${at(percent)} ms`).join(', ');
}
