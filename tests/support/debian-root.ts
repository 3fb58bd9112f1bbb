import { existsSync, mkdirSync, renameSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { execa } from 'execa';
import { cacheDirectory } from '../../src/core/directories.js';
import { shortDigest } from '../../src/core/files.js';
import { withMachineLock } from '../../src/core/locks.js';

const APT_SETTINGS = ['Check-Valid-Until', 'Check-Date', 'http', 'https'].map((name) => `Acquire::${name}`);

/** A folder with a Debian system, made on first use. A package comes from the first suite unless it is `NAME/SUITE`. */
export async function debianRoot(suites, packages) {
  if (process.getuid() !== 0) throw new Error('These tests need root, to install and start their engines.');
  const name = `${suites[0]}-${shortDigest(...suites, ...packages)}`;
  const root = join(cacheDirectory(process.env), 'test-systems', name);
  await withMachineLock(root, {}, async () => {
    if (existsSync(root)) return;
    const partial = `${root}.partial`;
    rmSync(partial, { recursive: true, force: true });
    mkdirSync(dirname(root), { recursive: true });
    // mmdebstrap does not inherit this machine's apt settings.
    const settings = await execa('apt-config', ['dump', '--no-empty', ...APT_SETTINGS], { lines: true });
    // In a mount namespace of its own, it leaves nothing mounted in the folder if it is killed.
    await execa('unshare', [
      ...['--mount', 'mmdebstrap', '--variant=essential', `--include=${packages.join(',')}`],
      ...settings.stdout.map((line) => `--aptopt=${line}`),
      ...['doc', 'man', 'locale'].map((folder) => `--dpkgopt=path-exclude=/usr/share/${folder}/*`),
      ...['--dpkgopt=force-unsafe-io', suites[0], partial],
      ...suites.map((suite) => `deb http://deb.debian.org/debian ${suite} main`),
    ]);
    renameSync(partial, root);
  });
  return root;
}
