import { expect, test } from 'vitest';
import { diffApprovalReason } from '../../../src/run/approval.js';
import { workbench } from '../workspace/workbench.js';

test.each([
  ['1\n2\n', undefined],
  ['1\n2\n3\n', 'it changes 3 lines, more than 2'],
  ['// \0\n2\n3\n', 'it changes a.js, whose lines cannot be counted'],
])('a limit of two lines, and a new file of %j', async (content, reason) => {
  using bench = workbench();
  const artifact = await bench.artifactTo({ 'a.js': content });
  expect(await diffApprovalReason({ lines: 2, paths: [] }, artifact, bench.blobs)).toBe(reason);
});
