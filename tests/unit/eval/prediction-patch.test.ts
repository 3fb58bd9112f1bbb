import { expect, test } from 'vitest';
import { predictionPatch } from '../../../src/eval/testbed/prediction-patch.js';
import { BlobStore } from '../../../src/workspace/blob-store.js';
import { tempProject } from '../../support/temp-project.js';

const EXISTING = ['pkg/parser.py', 'pkg/legacy.py', 'test_data/a.txt', 'main.go'];

/** The scratch files among `written`, a map from paths to their new content, or to null for a deletion. */
async function scratchOf(written, problemStatement = '') {
  using folder = tempProject();
  const blobs = new BlobStore(folder.root);
  const entryOf = async (text) => ({ type: 'file', ...(await blobs.add(Buffer.from(text))) });
  const tree = new Map();
  for (const path of EXISTING) tree.set(path, await entryOf('old\n'));
  const artifact = [];
  for (const [path, text] of Object.entries(written))
    artifact.push({
      path,
      before: tree.get(path) ?? null,
      after: text === null ? null : await entryOf(text),
    });
  const { patch, scratch } = await predictionPatch(artifact, blobs, { tree, problemStatement });
  expect(patch.match(/^diff --git/gm) ?? []).toHaveLength(artifact.length - scratch.length);
  return scratch;
}

test.each([
  ...[
    'fix_parser.py',
    'apply_fix.sh',
    'reproduce_issue.js',
    'final_test.py',
    'debug2.py',
    'FIX_SUMMARY.md',
    'my.patch',
  ],
  ...[
    'pkg/parser.py.backup',
    'pkg/parser.py.bak2',
    'pkg/parser_old.py',
    'pkg/parser.orig.py',
    'pkg/parser.py.tmp',
  ],
  ...['repro/app.py', 'test_project/manage.py'],
])('%s is scratch', async (path) => {
  expect(await scratchOf({ [path]: 'new\n' })).toEqual([path]);
});

test.each([
  'pkg/fix_imports.py',
  'pkg/backup.py',
  'fixtures.py',
  'debug.go',
  'setup.py',
  'CHANGES.md',
  'test_data/b.txt',
])('%s is part of the change', async (path) => {
  expect(await scratchOf({ [path]: 'new\n' })).toEqual([]);
});

test('a file stays if the change or the issue needs it', async () => {
  expect(await scratchOf({ 'check.py': 'a\n', 'pkg/parser.py': 'import check\n' })).toEqual([]);
  expect(
    await scratchOf({ 'pkg/parser_new.py': 'a\n', 'pkg/legacy.py': 'from .parser_new import a\n' }),
  ).toEqual([]);
  expect(await scratchOf({ 'verify.sh': 'a\n' }, 'Add verify.sh.')).toEqual([]);
  expect(await scratchOf({ 'pkg/legacy.py': null, 'pkg/legacy_old.py': 'old\n' })).toEqual([]);
});
