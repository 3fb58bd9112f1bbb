import { chmodSync } from 'node:fs';
import { expect, test } from 'vitest';
import { findExecutable } from '../../../src/protocol/command.js';
import { tempProject } from '../../support/temp-project.js';

test('a folder, or a file that cannot be run, does not hide a later program', () => {
  using project = tempProject({ 'a/git/file': '', 'b/git': '', 'c/git': '' });
  chmodSync(project.path('c/git'), 0o755);
  const folders = ['absent', 'a', 'b', 'c'].map((name) => project.path(name));
  expect([findExecutable(folders, 'git'), findExecutable(folders, 'rg')]).toEqual([
    project.path('c/git'),
    undefined,
  ]);
});
