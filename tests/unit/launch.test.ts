import { cpSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { packagePath } from '../../src/core/directories.js';
import { tempProject } from '../support/temp-project.js';

/** Starts a new copy of the CLI twice, and returns its code cache after each start. */
async function cachesAfter(buffers) {
  using copy = tempProject({
    'package.json': readFileSync(packagePath('package.json'), 'utf8'),
    // Each large buffer brings a collection. One that `gc()` forces would drop no code.
    'collect.cjs': `process.once('beforeExit', () => { for (let i = 0; i < ${buffers}; i++) new ArrayBuffer(2 ** 27); });`,
  });
  const [program] = /program-\w+\.js/.exec(readFileSync(packagePath('dist/cli.js'), 'utf8'));
  for (const name of ['cli.js', program]) cpSync(packagePath('dist', name), copy.path(`dist/${name}`));
  async function start() {
    await execa('node', ['-r', copy.path('collect.cjs'), 'dist/cli.js', '--help'], { cwd: copy.root });
    const cache = readdirSync(copy.path('dist')).find((name) => name.endsWith('.cache'));
    return statSync(copy.path(`dist/${cache}`));
  }
  return [await start(), await start()];
}

test('the code cache of a long first use holds the code of the start, and the next use accepts it', async () => {
  const [short] = await cachesAfter(0);
  const [long, next] = await cachesAfter(100);
  expect(long.size).toBeGreaterThan(short.size * 0.98);
  expect(next.mtimeMs).toBe(long.mtimeMs);
});
