import { readFileSync, renameSync } from 'node:fs';
import { execaSync } from 'execa';
import { expect, test } from 'vitest';
import { Checkout } from '../../../../src/eval/images/repository.js';
import { tempProject } from '../../../support/temp-project.js';

function mirrored() {
  const origin = tempProject({ 'a.txt': 'before\n' }, { git: true });
  const home = tempProject();
  origin.git('tag', '-a', '-m', 'First', 'v1');
  const base = origin.git('rev-parse', 'HEAD').trim();
  origin.write('a.txt', 'the fix\n');
  origin.git('commit', '-q', '-a', '-m', 'Later');
  origin.git('tag', 'v2');
  const env = {
    ORCHEX_CACHE_DIR: home.path('cache'),
    GIT_CONFIG_COUNT: '1',
    GIT_CONFIG_KEY_0: `url.${origin.root}.insteadOf`,
    GIT_CONFIG_VALUE_0: 'https://github.com/acme/cart',
    // A request that the line above misses must not leave this machine.
    GIT_ALLOW_PROTOCOL: 'file',
  };
  const options = { root: home.root, env, signal: new AbortController().signal, onProgress() {} };
  return {
    origin,
    home,
    base,
    open: (repo, commit) => Checkout.open(repo, commit, options),
    [Symbol.dispose]: () => [origin, home].forEach((each) => each[Symbol.dispose]()),
  };
}

test('the pack holds the base commit and its tags, and no later object', async () => {
  using mirror = mirrored();
  const checkout = await mirror.open('acme/cart', mirror.base);
  expect(await checkout.read('a.txt')).toBe('before\n');
  expect(await checkout.pack(mirror.home.path('pack'))).toEqual([{ name: 'v1', id: expect.any(String) }]);

  const git = (args, input?) => execaSync('git', args, { cwd: mirror.home.root, input }).stdout;
  git(['init', '-q']);
  git(['index-pack', '--stdin'], readFileSync(mirror.home.path('pack')));
  const types = git(['cat-file', '--batch-all-objects', '--batch-check=%(objecttype)']).split('\n');
  expect(types.sort()).toEqual(['blob', 'commit', 'tag', 'tree']);
  expect(git(['show', `${mirror.base}:a.txt`])).toBe('before');
});

test('a commit that was fetched once needs no remote', async () => {
  using mirror = mirrored();
  await mirror.open('acme/cart', mirror.base);
  renameSync(mirror.origin.path('.git'), mirror.origin.path('gone'));
  expect((await mirror.open('acme/cart', mirror.base)).commit).toBe(mirror.base);
  await expect(mirror.open('acme/cart', 'f'.repeat(40))).rejects.toThrow(/^Cannot fetch .*\n.*insteadOf/);
});

test('a wrong commit or name is refused with its remedy', async () => {
  using mirror = mirrored();
  await expect(mirror.open('acme/cart', 'f'.repeat(40))).rejects.toThrow("Correct the record's base_commit");
  for (const repo of ['../cart', 'acme/..', 'cart', '-x/cart'])
    await expect(mirror.open(repo, mirror.base)).rejects.toThrow('Write repo as owner/name');
});
