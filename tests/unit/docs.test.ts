import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { packagePath } from '../../src/core/directories.js';
import { parseManifest } from '../../src/manifest/loader.js';
import { tempProject } from '../support/temp-project.js';

const pages = [
  'README.md',
  ...readdirSync(packagePath('docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const textOf = (page) => readFileSync(packagePath(page), 'utf8');
/** A policy, a workflow and the like have none of these at their top. */
const MANIFEST_KEY = /^(streams|sandbox|checks|approval|metadata|tools|model|feature):/m;

const manifests = pages.flatMap((page) =>
  [...textOf(page).matchAll(/^```yaml\n([^]*?)^```/gm)]
    .map(([, yaml]) => [page, yaml])
    .filter(([, yaml]) => MANIFEST_KEY.test(yaml)),
);

test.for(manifests)('a manifest in %s loads', async ([, yaml]) => {
  using project = tempProject({ '.devcontainer.json': '{}' });
  const whole = /^streams:/m.test(yaml) ? yaml : `${yaml}streams: { example: { commands: make } }\n`;
  expect((await parseManifest(whole, { root: project.root })).manifest.streams).not.toEqual([]);
});

test('every link to a file of the project leads to one', () => {
  const links = pages.flatMap((page) =>
    [...textOf(page).matchAll(/\]\((?!https?:|#)([^)#]+)/g)].map(([, target]) => join(dirname(page), target)),
  );
  expect(manifests.length).toBeGreaterThan(10);
  expect(links.filter((path) => !existsSync(packagePath(path)))).toEqual([]);
});
