import { expect, test } from 'vitest';
import { parseMounts } from '../../../src/protocol/mount-table.js';
import { untouchedTest } from '../../../src/runner/overlay.js';

const rootOf = (source, type) => parseMounts(`900 800 0:50 ${source} / rw,relatime - ${type} ${type} rw\n`);

test.for([
  ['/var/lib/docker/vfs/dir/0a', 'overlay'],
  ['/', 'fuse.fuse-overlayfs'],
  ['/', 'btrfs'],
  ['/', '9p'],
])('an old folder may hold changes where the root is %s of %s', ([source, type]) => {
  expect(untouchedTest(rootOf(source, type))).toBeUndefined();
});

test("on the container's own overlay, only what is older than the container is untouched", () => {
  const isUntouched = untouchedTest(rootOf('/', 'overlay'));

  expect([0, Date.now()].map((ctimeMs) => isUntouched({ ctimeMs }))).toEqual([true, false]);
});
