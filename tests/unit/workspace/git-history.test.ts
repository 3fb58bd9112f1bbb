import { expect, test } from 'vitest';
import { BlobStore } from '../../../src/workspace/blob-store.js';
import { takeSnapshot } from '../../../src/workspace/snapshot.js';
import { tempProject } from '../../support/temp-project.js';

const KEY = 'sk-ant-made-up-0123456789abcdefghij';

/** A repository in which `files` were committed and later deleted. */
function withPast(files) {
  const project = tempProject({ ...files, 'kept.txt': '' }, { git: true });
  project.git('rm', '-q', ...Object.keys(files));
  project.git('commit', '-qm', 'delete');
  return project;
}

async function snapshotOf(root, options = {}, keys = []) {
  using store = tempProject();
  const blobs = new BlobStore(store.path('blobs'));
  const settings = { include: [], hide: [], owns: [], history: true, blobs, cacheDirectory: store.root };
  const snapshot = await takeSnapshot(root, { ...settings, ...options });
  await snapshot.pathsHolding(keys);
  return snapshot;
}

test.for([
  [{ 'Secrets/old.txt': 'x' }, { hide: ['secrets/'] }, 'Secrets/old.txt'],
  [{ 'app/.env.production': 'A=1' }, {}, 'app/.env.production'],
  [{ '.env.test': 'A=1' }, { include: ['.env.test'] }, '.env.test'],
  [{ '.netrc': 'machine a' }, {}, '.netrc'],
  [{ '.npmrc': '//registry.example/:_authToken=abc\n' }, {}, '.npmrc'],
  [{ 'config.js': `key = '${KEY}'` }, {}, 'a model key'],
])('a history with %j is refused, and the remedy works', async ([files, options, named]) => {
  using project = withPast(files);

  await expect(snapshotOf(project.root, options, [KEY])).rejects.toThrow(`the history holds ${named}`);
  expect((await snapshotOf(project.root, { ...options, history: false }, [KEY])).git.history).toBeUndefined();
});

test('a committed .env file that `include` names may be in the history', async () => {
  using project = tempProject({ '.env.test': 'A=1' }, { git: true });
  await expect(snapshotOf(project.root)).rejects.toThrow('the history holds .env.test');
  expect((await snapshotOf(project.root, { include: ['.env.test'] })).git.history).toBeDefined();
});

test('a file that only a merge brought in is found', async () => {
  using project = tempProject({ 'a.txt': '' }, { git: true });
  project.git('checkout', '-qb', 'side');
  project.git('commit', '-qm', 'side', '--allow-empty');
  project.git('checkout', '-q', 'main');
  project.git('merge', '-q', '--no-ff', '--no-commit', 'side');
  project.write('secret.txt', 'x');
  project.git('add', 'secret.txt');
  project.git('commit', '-qm', 'merge');

  await expect(snapshotOf(project.root, { hide: ['secret.txt'] })).rejects.toThrow('holds secret.txt');
});

test('settings without a login, examples of .env and a shallow clone are no obstacle', async () => {
  using origin = withPast({ '.npmrc': 'save-exact=true\n', '.env.example': 'A=' });
  using parent = tempProject();
  parent.git('clone', '-q', '--depth=1', `file://${origin.root}`, 'clone');
  const head = origin.git('rev-parse', 'HEAD').trim();

  expect((await snapshotOf(origin.root, {}, [KEY])).git.history).toMatchObject({ head, shallow: [] });
  expect((await snapshotOf(parent.path('clone'))).git.history).toMatchObject({ head, shallow: [head] });
});

test('a folder of a repository, and a folder with none, are refused by name', async () => {
  using repository = tempProject({ 'web/a.txt': '', 'private.txt': '' }, { git: true });
  using plain = tempProject({ 'a.txt': '' });

  await expect(snapshotOf(repository.path('web'))).rejects.toThrow('one folder of a repository');
  await expect(snapshotOf(plain.root)).rejects.toThrow(
    /sandbox\.history cannot be used: .*not a git repository/,
  );
});
