import { execFileSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { DROP_LATER_HISTORY } from '../../../src/eval/testbed/drop-history.js';
import { tempProject } from '../../support/temp-project.js';

const START = `git init -q -b main; git config user.name test; git config user.email test@example.com
commit() { echo "$1" >file; git add -A; git commit -qm "$1"; }
later() { commit 'the later fix'; git rev-parse HEAD >../later; git reset -q --hard HEAD~1; }
forget() { git reflog expire --expire=now --all; rm -f .git/ORIG_HEAD; }
`;
const BASE = `echo odd >$'a\\nname \\xff'; commit first; git tag -a -m first v1; commit base; git gc -q\n`;

function repository(script) {
  const project = tempProject({ 'clone/file': '' });
  const run = (text) =>
    execFileSync('bash', ['-c', `set -eo pipefail\n${text}`], {
      cwd: project.path('clone'),
      encoding: 'utf8',
      stdio: 'pipe',
    });
  run(START + script);
  return Object.assign(project, { run });
}

test('a history with nothing later keeps its packs and loose objects', () => {
  using project = repository(`${BASE}commit loose`);
  const objects = () => project.run('find .git/objects -type f ! -path "*/info/*" | sort | xargs ls -i');
  const before = objects();
  project.run(DROP_LATER_HISTORY);
  expect(objects()).toBe(before);
  expect(project.run('git fsck; git log --format=%s; git tag; git status --short')).toBe(
    'loose\nbase\nfirst\nv1\n',
  );
});

test.each([
  ['loose objects', `${BASE}later; forget`],
  ['a pack', `${BASE}later; git gc -q; forget`],
  [
    'a pack with no index',
    `${BASE}later; git pack-objects -q --revs .git/objects/pack/pack <../later >../name; rm .git/objects/pack/pack-$(cat ../name).idx; forget; git prune`,
  ],
  [
    'an unfinished pack',
    `${BASE}later; git pack-objects -q --revs --stdout <../later >.git/objects/pack/tmp_pack_a; forget; git prune --expire=never; rm -r .git/objects/??`,
  ],
  [
    'an unfinished push',
    `${BASE}later; mkdir .git/objects/incoming-a; mv .git/objects/?? .git/objects/incoming-a; forget`,
  ],
  ['a replacement', `${BASE}later; git replace HEAD~1 $(cat ../later); forget`],
  [
    'a commit graph',
    `${BASE}later; git commit-graph write --stdin-commits <../later; forget; rm -r .git/objects/??`,
  ],
  [
    'another repository',
    `${BASE}later; mkdir ../objects; mv .git/objects/?? ../objects; echo $PWD/../objects >.git/objects/info/alternates; forget`,
  ],
  [
    'one object, beside an empty tree that git does not hold',
    `git update-ref HEAD $(git commit-tree -m first $(git hash-object -t tree /dev/null)); commit base
     git commit-tree -m 'the later fix' HEAD^{tree} >../later`,
  ],
])('a later commit in %s is dropped', (_place, script) => {
  using project = repository(script);
  project.run(DROP_LATER_HISTORY);
  expect(project.run('git fsck; git log --format=%s')).toBe('base\nfirst\n');
  expect(project.run('git cat-file --batch-all-objects --batch')).not.toContain('later fix');
  const files = readdirSync(project.path('clone/.git/objects'), { recursive: true });
  expect(files.filter((path) => !/^(pack|info|pack\/pack-\w+\.(pack|idx|rev))$/.test(path))).toEqual([]);
  expect(project.run('git count-objects -v')).toContain('garbage: 0');
});
