import { spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { buildSync } from 'esbuild';
import { afterAll, expect, test } from 'vitest';
import { recoverLandings } from '../../../src/workspace/landing.js';
import { tempProject } from '../../support/temp-project.js';
import { described, NEW, OLD, onDisk, workbench } from './workbench.js';

const build = tempProject();
afterAll(() => build[Symbol.dispose]());
const program = build.path('landing-process.mjs');
buildSync({
  entryPoints: [join(import.meta.dirname, 'landing-process.ts')],
  outfile: program,
  bundle: true,
  platform: 'node',
  format: 'esm',
});

/** `script` is a shell script that runs the process as `"$@"`. */
function run(bench, job, { script = 'exec "$@"', wrapper = [] } = {}) {
  const { journalDirectory } = bench.landing;
  const argument = JSON.stringify({
    root: bench.root,
    blobDirectory: bench.outside.path('blobs'),
    journalDirectory,
    ...job,
  });
  const [command, ...args] = [...wrapper, 'sh', '-c', script, 'sh', process.execPath, program, argument];
  const { signal, stdout, stderr } = spawnSync(command, args, {
    cwd: bench.root,
    encoding: 'utf8',
    env: { PATH: process.env.PATH },
  });
  expect(stderr).toBe('');
  return signal === 'SIGKILL' ? { killed: true } : JSON.parse(stdout);
}

async function recover(bench) {
  const recovered = await recoverLandings(bench.root, bench.landing);
  if (bench.exists('.orchex/journal')) expect(readdirSync(bench.landing.journalDirectory)).toEqual([]);
  return recovered[0]?.outcome;
}

const isOld = (bench) => isDeepStrictEqual(onDisk(bench.root), described(OLD));

test('killed at any step, a landing is recovered to all old or all new', async () => {
  const seen = new Set();
  for (let stopAt = 1, killed = true; killed; stopAt++) {
    using bench = workbench(OLD);
    ({ killed } = run(bench, { artifact: await bench.artifactTo(NEW), stopAt }));
    const wasOld = isOld(bench);
    const outcome = await recover(bench);
    const expectsNew = outcome ? outcome === 'completed' : !wasOld;
    expect(onDisk(bench.root), `step ${stopAt}`).toEqual(described(expectsNew ? NEW : OLD));
    seen.add(outcome);
  }
  expect(seen).toEqual(new Set([undefined, 'undone', 'completed']));
}, 180_000);

test('failing at any step, a landing is all old with an error, or all new without', async () => {
  for (let stopAt = 1, calls = 1; calls >= stopAt - 1; stopAt++) {
    using bench = workbench(OLD);
    const result = run(bench, { artifact: await bench.artifactTo(NEW), stopAt, failWith: 'ENOSPC' });
    calls = result.calls;
    if (result.error)
      expect([result.error, isOld(bench)], `step ${stopAt}`).toEqual([
        expect.stringContaining('disk is full'),
        true,
      ]);
    await recover(bench);
    expect(onDisk(bench.root), `step ${stopAt}`).toEqual(described(result.error ? OLD : NEW));
  }
}, 180_000);

let halfway;
/** A project whose landing was killed with all written but the last file, `to-folder/file`. */
async function killedHalfway() {
  for (let stopAt = halfway ?? 30; ; stopAt++) {
    const bench = workbench(OLD);
    expect(run(bench, { artifact: await bench.artifactTo(NEW), stopAt }).killed).toBe(true);
    if (onDisk(bench.root)['to-file']?.startsWith('file')) {
      halfway = stopAt;
      return bench;
    }
    bench[Symbol.dispose]();
  }
}

test.each([
  ['completed', { 'edited.txt': 'mine' }, NEW],
  ['undone', { 'edited.txt': OLD['edited.txt'] }, OLD],
  ['undone', { 'edited.txt': 'mine', 'to-folder': 'mine' }, OLD],
])('recovery is %s after the edits %j, and keeps them', async (outcome, edits, rest) => {
  using bench = await killedHalfway();
  bench.put(edits);
  expect(await recover(bench)).toBe(outcome);
  expect(onDisk(bench.root)).toEqual(described({ ...rest, ...edits }));
});

test('recovery can itself be killed at any step', async () => {
  for (let stopAt = 1, killed = true; killed; stopAt++) {
    using bench = await killedHalfway();
    bench.write('to-folder', 'mine');
    ({ killed } = run(bench, { stopAt }));
    await recover(bench);
    expect(onDisk(bench.root), `step ${stopAt}`).toEqual(described({ ...OLD, 'to-folder': 'mine' }));
  }
}, 180_000);

// Mounts made under `unshare` vanish with the process.
const canMount = spawnSync('unshare', ['-m', 'true']).status === 0;

test('a full disk leaves every file old', async () => {
  using bench = workbench(OLD);
  mkdirSync(bench.path('small'));
  const artifact = await bench.artifactTo({ ...NEW, 'small/big': 'x'.repeat(2_000_000) });
  const limit = canMount
    ? {
        wrapper: ['unshare', '-m'],
        script: 'mount -t tmpfs -o size=256k tmpfs small && "$@" && ls -A small >&2',
      }
    : { script: 'ulimit -f 256 && exec "$@"' };
  expect(run(bench, { artifact }, limit).error).toContain('Nothing was landed: the disk is full');
  expect(onDisk(bench.root)).toEqual({ ...described(OLD), small: 'folder' });
});

test('lands with the journal on another mount, where one can be made, or outside the project', async () => {
  using bench = workbench(OLD);
  const journalDirectory = bench.outside.path('journal');
  mkdirSync(journalDirectory);
  const mount = {
    wrapper: ['unshare', '-m'],
    script: `mount --bind '${journalDirectory}' '${journalDirectory}' && exec "$@"`,
  };
  const { error } = run(
    bench,
    { artifact: await bench.artifactTo(NEW), journalDirectory },
    canMount ? mount : {},
  );
  expect(error).toBeUndefined();
  expect(onDisk(bench.root)).toEqual(described(NEW));
  expect(bench.exists('.orchex')).toBe(false);
});
