import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { Ledger, WorkFiles } from '../../../src/store/ledger.js';
import { readRuns } from '../../../src/store/past-runs.js';
import { ProjectStore } from '../../../src/store/project.js';
import { tempProject } from '../../support/temp-project.js';

function link(target, path) {
  mkdirSync(dirname(path), { recursive: true });
  symlinkSync(target, path);
}

test.each(['', '.gitignore', '.state', '.state/pruned', '.state/blobs', '.state/features/f'])(
  'a link at .orchex/runs/%s is refused',
  (name) => {
    using project = tempProject();
    link(project.path('mine'), project.path(join('.orchex/runs', name)));
    expect(() => new ProjectStore(project.root).create()).toThrow(`${name} is a link`);
  },
);

test("a link in place of a ledger's mark is not written through", () => {
  using project = tempProject({ mine: 'kept' });
  const ledger = new Ledger(new ProjectStore(project.root), 'feature');
  link(project.path('mine'), join(ledger.folder, 'unchecked'));
  ledger.needsCombinedCheck = true;
  expect([ledger.needsCombinedCheck, project.read('mine')]).toEqual([true, 'kept']);
});

test('files of a newer version are refused', () => {
  const newer = '{ "formatVersion": 2 }';
  using project = tempProject({ '.orchex/runs/1/run.json': newer });
  const store = new ProjectStore(project.root);
  const ledger = new Ledger(store, 'feature');
  mkdirSync(ledger.folder, { recursive: true });
  for (const name of ['a.landed.json', 'a.progress.json']) writeFileSync(join(ledger.folder, name), newer);

  expect(() => ledger.read('a')).toThrow('a.landed.json is from a newer');
  expect(() => new WorkFiles(ledger, 'a').readUnfinished()).toThrow('a.progress.json is from a newer');
  expect(() => [...readRuns(store)]).toThrow('run.json is from a newer');
});
