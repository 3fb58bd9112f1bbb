import { randomUUID } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { manifestProject } from '../support/cli.js';

const packageJson = (fields = {}) => JSON.stringify({ name: 'app', version: '1.0.0', ...fields });
const USE_MS = `node -p "require('ms')('2s')"`;

describe.concurrent('setup', () => {
  test('a package that setup adds lands where package.json is owned, and dependents can import it', async () => {
    const streams = {
      add: {
        owns: ['package.json', 'package-lock.json'],
        setup: ['npm install ms@2.1.3'],
        commands: [USE_MS],
      },
      use: { deps: ['add'], owns: ['out.txt'], commands: [`${USE_MS} > out.txt`] },
    };
    using project = manifestProject({ streams }, { 'package.json': packageJson() });

    const run = await project.run();

    expect(run.exitCode, run.stderr).toBe(0);
    expect(run.streams.add.filesChanged).toEqual(['package-lock.json', 'package.json']);
    expect(JSON.parse(project.read('package.json')).dependencies).toEqual({ ms: '^2.1.3' });
    expect(project.read('out.txt')).toBe('2000\n');
    expect(project.exists('node_modules')).toBe(false);
  });

  test('where package.json is not owned, the package can be used, and the change is reported', async () => {
    const use = {
      owns: ['out.txt'],
      setup: ['npm install ms@2.1.3'],
      commands: [`${USE_MS} > out.txt`],
      verify: [USE_MS],
    };
    using project = manifestProject({ streams: { use } }, { 'package.json': packageJson() });

    const run = await project.run();

    expect(run.exitCode, run.stderr).toBe(0);
    expect(run.streams.use).toMatchObject({ filesChanged: ['out.txt'], discarded: ['package.json'] });
    expect(project.read('out.txt')).toBe('2000\n');
    expect(project.read('package.json')).toBe(packageJson());
    expect(project.exists('package-lock.json')).toBe(false);
  });

  test('setup is cached until the tree changes', async () => {
    const check = {
      owns: ['unused.txt'],
      setup: ['cp input.txt built.txt'],
      commands: ['cmp input.txt built.txt'],
    };
    using project = manifestProject({ streams: { check } }, { 'input.txt': randomUUID() });
    const ranSetup = async () => {
      const run = await project.run({ args: ['--force'] });
      expect(run.exitCode, run.stderr).toBe(0);
      return project.events().some(({ type, phase }) => type === 'sandbox_started' && phase === 'setup');
    };

    expect([await ranSetup(), await ranSetup()]).toEqual([true, false]);
    project.write('input.txt', randomUUID());
    expect(await ranSetup()).toBe(true);
  });

  test("a failing setup shows its output and the registries' warnings, but no login", async () => {
    const broken = { owns: ['a.txt'], setup: ['echo no such tool >&2; exit 7'], commands: ['touch a.txt'] };
    using project = manifestProject({ streams: { broken } });

    const run = await project.run({
      env: { PIP_INDEX_URL: 'http://user:hunter2@localhost:8080/simple', ORCHEX_LOGINS: 'none' },
    });

    expect(run.exitCode, run.stderr).toBe(1);
    expect(run.streams.broken.error).toMatch(
      /^The setup command `.*` failed: exit code 7\.\nno such tool\n.*is not granted/,
    );
    expect(JSON.stringify(run)).not.toMatch(/hunter2|sandbox\.dependencies/);
    expect(project.exists('a.txt')).toBe(false);
  });

  test('an install that cannot work names the way out, which works', async () => {
    const streams = { edit: { owns: ['a.txt'], commands: ['sed -i s/old/new/ a.txt'] } };
    const files = {
      'a.txt': 'old\n',
      'broken.tgz': 'not a tarball',
      'package.json': packageJson({ dependencies: { broken: 'file:broken.tgz', sibling: '../sibling' } }),
    };
    using project = manifestProject({ streams }, files);

    const failed = await project.run();
    expect(failed.streams.edit.error).toMatch(
      /^The install command for the project's dependencies failed[^]*TAR_BAD_ARCHIVE[^]*`sandbox\.dependencies: none`/,
    );
    expect(failed.streams.edit.error).not.toContain('invalid config');
    expect(failed.stderr).toContain('sibling (../sibling) of package.json is not installed');

    project.setManifest({ sandbox: { dependencies: 'none' }, streams });
    const run = await project.run();
    expect(run.exitCode, run.stderr).toBe(0);
    expect(project.read('a.txt')).toBe('new\n');
  });
});
