import { randomBytes } from 'node:crypto';
import { chmodSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Repository } from '../../../../src/protocol/git/repository.js';
import { tempProject } from '../../../support/temp-project.js';

const FILES = {
  // Git sorts a folder as if its name ended in a slash.
  'a.b': '1',
  'a/b': '2',
  'a-b': '3',
  a0: '1',
  empty: '',
  'deep/er/ünï 🙂\n.txt': 'odd',
  '\uffff': 'sorts before the emoji in UTF-8, and after it in UTF-16',
  '🙂': 'x',
  'large.bin': randomBytes(3 * 1024 * 1024 + 5),
  'ones.bin': Buffer.alloc(200_000, 0xff),
  'run.sh': 'true',
  ...Object.fromEntries(
    Array.from({ length: 200 }, (_, index) => [`many/${index}`, index < 150 ? 'same' : `${index}`]),
  ),
};

function sample() {
  const project = tempProject(FILES);
  chmodSync(project.path('run.sh'), 0o755);
  symlinkSync('a/b', project.path('link'));
  return project;
}

/** The id that git itself gives the folder's files. */
function treeByGit(project) {
  using other = tempProject({}, { git: true });
  other.git('--work-tree', project.root, 'add', '-A');
  return other.git('write-tree');
}

test('git finds the repository sound, clean, and the same as its own', () => {
  using project = sample();
  const repository = new Repository(project.root);

  repository.storeFiles({ written: [...Object.keys(FILES), 'link'], removed: [] });
  repository.commit({ tag: 'pkg/v1.2.3' });

  expect(project.git('fsck', '--strict', '--full') + project.git('status', '--porcelain')).toBe('');
  expect(project.git('rev-parse', 'HEAD^{tree}')).toBe(treeByGit(project));
  expect(project.git('describe')).toBe('pkg/v1.2.3\n');
});

test("a sandbox keeps its layer's packs, but for those with a file that has changed", () => {
  using project = sample();
  const layer = new Repository(project.root);
  layer.storeFiles({ written: [...Object.keys(FILES), 'link'], removed: [] });
  layer.saveState();
  const packs = () => readdirSync(project.path('.git/objects/pack'));
  const before = packs();
  project.write('many/199', 'new');
  rmSync(project.path('a'), { recursive: true });
  symlinkSync('deep', project.path('a'));

  const sandbox = new Repository(project.root);
  sandbox.storeFiles({ written: ['many/199', 'a'], removed: ['a/b'] });
  sandbox.commit({});

  expect(project.git('rev-parse', 'HEAD^{tree}')).toBe(treeByGit(project));
  expect(project.git('fsck', '--strict', '--unreachable') + project.git('status', '--porcelain')).toBe('');
  expect(packs().filter((name) => before.includes(name)).length).toBeGreaterThan(0);
});

test('any series of layers gives the commit that git would', () => {
  const path = fc
    .array(fc.constantFrom('a', 'a.b', 'b'), { minLength: 1, maxLength: 3 })
    .map((names) => names.join('/'));
  const step = fc.array(fc.tuple(path, fc.option(fc.constantFrom('', 'x', 'y'), { freq: 3 })), {
    maxLength: 6,
  });
  const property = fc.property(fc.array(step, { minLength: 1, maxLength: 5 }), (steps) => {
    using project = tempProject();
    let files = new Map();
    for (const edits of steps) {
      const before = files;
      files = new Map(before);
      for (const [edited, content] of edits) {
        for (const other of files.keys())
          if (`${other}/`.startsWith(`${edited}/`) || edited.startsWith(`${other}/`)) files.delete(other);
        if (content !== null) files.set(edited, content);
      }
      for (const top of ['a', 'a.b', 'b']) rmSync(project.path(top), { recursive: true, force: true });
      for (const [name, content] of files) project.write(name, content);
      const layer = new Repository(project.root);
      layer.storeFiles({
        written: [...files.keys()].filter((name) => before.get(name) !== files.get(name)),
        removed: [...before.keys()].filter((name) => !files.has(name)),
      });
      layer.saveState();
    }
    new Repository(project.root).commit({});
    expect(project.git('rev-parse', 'HEAD^{tree}')).toBe(treeByGit(project));
    expect(project.git('fsck', '--strict', '--unreachable') + project.git('status', '--porcelain')).toBe('');
  });
  fc.assert(property, { seed: 1, numRuns: 60 });
});

test('a project with no file has an empty commit', () => {
  using project = tempProject();
  const repository = new Repository(project.root);
  repository.storeFiles({ written: [], removed: [] });
  repository.commit({});

  expect(project.git('log', '--format=%s') + project.git('fsck', '--strict')).toBe('Snapshot\n');
});
