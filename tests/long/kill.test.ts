// Kills `run`, `apply` and `rollback` at each of their writes to the project, and checks what the user then finds.
// The seed chooses the change, and for each kill whether it cuts a write in half and whether the watcher dies too.
import { cpSync, readdirSync, rmSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { manifestProject, preloading } from '../support/cli.js';
import { tempProject } from '../support/temp-project.js';
import { onDisk } from '../unit/workspace/workbench.js';

const seed = Number(process.env.KILL_SEED ?? 1);
const FILES = {
  early: '',
  'src/log': 'old\n',
  'src/gone': 'old\n',
  'src/run.sh': 'old\n',
  'src/dir/file': 'old\n',
};
const CHANGES = [
  'rm src/gone',
  'chmod +x src/run.sh',
  'rm -r src/dir && echo new > src/dir',
  'mkdir -p src/new/deep && echo new > src/new/deep/file',
  'ln -s log src/link',
];
const [chosen] = fc.sample(fc.subarray(CHANGES, { minLength: 2, maxLength: 2 }), { seed, numRuns: 1 });
// Appending shows a change that was made twice.
const streams = { edit: { owns: ['src/'], commands: [['echo new >> src/log', ...chosen].join(' && ')] } };
const kills = fc.sample(
  fc.record({ isTorn: fc.boolean(), withWatcher: fc.boolean(), goesOn: fc.boolean() }),
  {
    seed,
    numRuns: 1000,
    unbiased: true,
  },
);

const killAt = (root, step, { isTorn, withWatcher }) => `
  const fs = require('node:fs');
  const children = require('node:child_process');
  const { spawn } = children;
  children.spawn = (program, args, options) =>
    spawn(program, ${!withWatcher} && args.join().includes('recoverer') ? ['-c', 'true'] : args, options);
  let writes = 0;
  for (const name of ['mkdir', 'writeFile', 'appendFile', 'rename', 'link', 'symlink', 'unlink', 'rmdir', 'rm']) {
    const original = fs[name + 'Sync'];
    fs[name + 'Sync'] = (target, data, ...rest) => {
      const path = typeof target === 'number' ? fs.readlinkSync('/proc/self/fd/' + target) : name === 'symlink' ? data : target;
      const doesNothing = name === 'mkdir' ? fs.existsSync(path) : name === 'rm' && !fs.existsSync(path);
      if (String(path).startsWith(${JSON.stringify(root)}) && !doesNothing && ++writes === ${step}) {
        if (${isTorn} && name.endsWith('File')) original(target, data.slice(0, data.length / 2), ...rest);
        process.kill(process.pid, 'SIGKILL');
      }
      return original(target, data, ...rest);
    };
  }`;

describe.concurrent(`killed at every step (seed ${seed})`, () => {
  test.for([
    ['run', []],
    ['apply', [['run', '--dry-run']]],
    ['rollback', [['run']]],
  ])('%s', { timeout: 1_800_000 }, async ([command, before]) => {
    using project = manifestProject(
      { streams: { early: { owns: ['early'], commands: ['echo 1 > early'] } } },
      FILES,
    );
    const json = async (...args) => {
      const { exitCode, stdout, stderr } = await project.cli([...args, '--json']);
      expect(exitCode, stderr).toBe(0);
      return JSON.parse(stdout);
    };
    const early = await json('run');
    project.setManifest({ streams });
    const old = onDisk(project.root);
    for (const args of before) await json(...args);
    using saved = tempProject();
    const copy = (from, to) =>
      cpSync(from, to, { recursive: true, preserveTimestamps: true, verbatimSymlinks: true });
    copy(project.root, saved.root);
    const landed =
      command === 'rollback' ? onDisk(project.root) : await json(command).then(() => onDisk(project.root));
    expect(landed['src/log']).toBe('file old\nnew\n');

    const seen = new Set();
    for (let step = 1; ; step++) {
      // The project keeps its path, so that its layers are reused.
      for (const name of readdirSync(project.root)) rmSync(project.path(name), { recursive: true });
      copy(saved.root, project.root);
      using fault = preloading(killAt(project.root, step, kills[step]));
      // The watcher holds no pipe of ours, so `status` meets it at any point of its work.
      const { signal, exitCode } = await project.cli([command], { env: fault.env });
      if (signal === undefined) {
        expect(exitCode).toBe(0);
        break;
      }
      const at = `step ${step}, ${JSON.stringify(kills[step])}`;

      const status = await json('status');
      const hasLanded = isDeepStrictEqual(onDisk(project.root), landed);
      seen.add(hasLanded);
      if (!hasLanded) expect(onDisk(project.root), at).toEqual(old);
      expect(status.status, at).toMatch(/complete|interrupted/);
      if (command === 'run') expect(status.streams.edit?.status === 'complete', at).toBe(hasLanded);

      if (kills[step].goesOn) {
        const { attempts } = (await json('run')).streams.edit;
        expect(onDisk(project.root), at).toEqual(landed);
        if (hasLanded) expect(attempts, at).toBe(0);
      }
      // Until this run has changed something, the earlier one is rightly the one to take back.
      if (command === 'run' && !hasLanded && !kills[step].goesOn) continue;
      expect((await json('rollback')).runId, at).not.toBe(early.runId);
      expect(onDisk(project.root), at).toEqual(old);
    }
    expect(seen).toEqual(new Set([true, false]));
  });
});
