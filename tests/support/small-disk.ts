import { spawnSync } from 'node:child_process';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { execa } from 'execa';
import { printed } from './cli.js';
import { tempProject } from './temp-project.js';

export const canMount = spawnSync('unshare', ['-m', 'true']).status === 0;

/** A tmpfs in a mount namespace of its own, which vanishes with the process that holds it. */
export async function smallDisk(options = 'size=8m') {
  const mountPoint = tempProject();
  const script = 'mount -t tmpfs -o "$1" tmpfs "$2" && echo mounted >&2 && exec cat';
  const holder = execa('unshare', ['-m', 'sh', '-c', script, 'sh', options, mountPoint.root], {
    reject: false,
  });
  await printed(holder, 'mounted');
  const root = `/proc/${holder.pid}/root${mountPoint.root}`;
  return {
    root,
    path: (path) => join(root, path),
    /** For a program that resolves links: where it finds the disk, and the command that starts it in that namespace. */
    inside: { root: mountPoint.root, enter: ['nsenter', '--mount', '--target', `${holder.pid}`] },
    fill() {
      try {
        writeFileSync(join(root, 'filler'), Buffer.alloc(64 * 1024 * 1024), { flag: 'a' });
      } catch (error) {
        if (error.code === 'ENOSPC') return;
      }
      throw new Error('The small disk did not fill up.');
    },
    free: () => rmSync(join(root, 'filler')),
    [Symbol.dispose]() {
      holder.kill();
      mountPoint[Symbol.dispose]();
    },
  };
}
