import { describe, expect, test, vi } from 'vitest';
import { manifestProject, preloading } from '../support/cli.js';

const names = ['a.txt', 'b.txt', 'c.txt'];
const files = Object.fromEntries(names.map((name) => [name, 'old\n']));
const streams = {
  all: { owns: names, commands: [`for name in ${names.join(' ')}; do echo new >> $name; done`] },
};

/** A preload that does `action` in place of a rename onto a path that ends in `target`. */
const faultAt = (target, action) => `
  const fs = require('node:fs');
  const rename = fs.renameSync;
  fs.renameSync = (from, to) => {
    if (to.endsWith(${JSON.stringify(target)})) { ${action} }
    rename(from, to);
  };`;

async function runWithFault(project, target, action) {
  using preload = preloading(faultAt(target, action));
  return await project.run({ env: preload.env });
}

// Every single step of a landing, and a disk that is really full, are in tests/unit/workspace/landing-faults.test.ts.
describe.concurrent('a whole run that meets a fault while it lands', () => {
  test.for(['a.txt', 'b.txt', 'all.landed.json'])(
    'killed before writing %s, it settles by itself, lands once and can be taken back',
    async (target) => {
      using project = manifestProject({ streams }, files);

      expect(
        (await runWithFault(project, target, "process.kill(process.pid, 'SIGKILL');")).exitCode,
      ).toBeUndefined();
      await vi.waitFor(() => expect(new Set(names.map(project.read)).size).toBe(1), 30_000);

      expect((await project.run()).exitCode).toBe(0);
      expect(names.map(project.read)).toEqual(names.map(() => 'old\nnew\n'));
      expect((await project.cli(['rollback'])).stdout).toContain(`3 files of run ${project.runIds()[0]}`);
      expect(names.map(project.read)).toEqual(names.map(() => 'old\n'));
    },
  );

  test('with the disk full halfway, every file is old', async () => {
    using project = manifestProject({ streams }, files);

    const run = await runWithFault(
      project,
      'b.txt',
      "throw Object.assign(new Error('no space left on device'), { code: 'ENOSPC' });",
    );

    expect(run.streams.all).toMatchObject({
      status: 'failed',
      errorCategory: 'environment',
      error: expect.stringMatching(/disk/i),
    });
    expect(names.map(project.read)).toEqual(names.map(() => 'old\n'));
  });
});
