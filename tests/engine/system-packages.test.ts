import { describe, expect, test } from 'vitest';
import { manifestProject } from '../support/cli.js';
import { busyboxImage, testEngine } from '../support/test-images.js';

const failure = async (sandbox, files) => {
  using project = manifestProject({ sandbox, streams: { s: { commands: ['true'] } } }, files);
  const run = await project.run();
  expect(run.exitCode).not.toBe(0);
  return run.streams?.s.error ?? run.stderr;
};

describe.concurrent('system packages', () => {
  test('setup installs one with apt-get, and leaves no process of another user behind', async () => {
    const daemon = `setpriv --reuid=1 sh -c 'while :; do echo >> /tmp/ticks; sleep 0.1; done' >/dev/null 2>&1 &`;
    const s = {
      setup: ['apt-get update && apt-get install -y --no-install-recommends tree', daemon],
      commands: ['tree --version'],
    };
    using project = manifestProject({ streams: { s } });
    const run = await project.run();
    expect(run.exitCode, run.stderr).toBe(0);
  });

  test('a name that is no package is named, and the network is not blamed', async () => {
    const error = await failure({ packages: ['jq', 'ripgre.'] });
    expect(error).toMatch(/for sandbox\.packages failed.*Unable to locate package ripgre\./s);
    expect(error).not.toMatch(/reached|dependencies/);
  });

  test('an image without apt-get says so', async () => {
    const image = await busyboxImage(await testEngine());
    expect(await failure({ image, packages: ['jq'] })).toContain('The image has no apt-get');
  });
});

describe.concurrent("a Dockerfile's options", () => {
  const files = { Dockerfile: 'FROM orchex-sandbox/default AS base\nCOPY . /opt/\n' };

  test.for([
    [
      { target: 'tests' },
      'has no stage "tests". Remove the target from sandbox.dockerfile, or use one of: base.',
    ],
    [{ context: 'gone' }, '"gone", holds no file of the project'],
    [{ context: 'Dockerfile' }, '"Dockerfile", holds no file of the project'],
  ])('%j is refused', async ([options, message]) => {
    expect(await failure({ dockerfile: { path: 'Dockerfile', ...options } }, files)).toContain(message);
  });
});
