import { lutimesSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { ImageUses } from '../../../src/sandbox/docker/images/uses.js';
import { manifestProject } from '../../support/cli.js';
import { tempProject } from '../../support/temp-project.js';

const LONG_AGO = Date.UTC(2021, 0, 1) / 1000;

export function layerChecks(target) {
  test('no layer serves an old file of the same size and time, and the layers of old trees go', async () => {
    const many = Object.fromEntries(Array.from({ length: 301 }, (_, index) => [`many/${index}`, '']));
    // Setup also rewrites a file of the image in that way, and leaves one in /tmp.
    const setup = `cp -p /etc/gitconfig /tmp/old; tr a-z A-Z < /tmp/old > /etc/gitconfig; touch -r /tmp/old /etc/gitconfig`;
    const look =
      'echo $(cat word; readlink link; grep -c SAFE /etc/gitconfig; ls /tmp/old; stat -c %Y word) > seen';
    const streams = { a: { owns: ['seen'], setup: [setup], commands: [look] } };
    using project = manifestProject({ sandbox: target.settings, streams }, many);
    using cache = tempProject();
    const made = [];

    for (const word of ['one', 'two', 'six']) {
      project.write('word', word);
      rmSync(project.path('link'), { force: true });
      symlinkSync(word, project.path('link'));
      for (const path of ['word', 'link']) lutimesSync(project.path(path), LONG_AGO, LONG_AGO);
      rmSync(project.path('seen'), { force: true });
      const env = { DOCKER_HOST: target.engine.host, ORCHEX_CACHE_DIR: cache.root };
      const run = await project.run({ args: ['--force'], env });

      expect(run.exitCode, run.stderr).toBe(0);
      expect(project.read('seen')).toBe(`${word}${word} 1 /tmp/old ${LONG_AGO - 1}\n`);
      made.push(
        readdirSync(new ImageUses(target.engine, cache.root).folder).filter((name) => name.endsWith('.json')),
      );
    }

    // The tooling, the snapshot, and the setup layers of work and verify for the last two trees.
    expect(made.map((notes) => notes.length)).toEqual([4, 6, 6]);
  });
}
