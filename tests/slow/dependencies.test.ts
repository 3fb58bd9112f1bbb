import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { createServer } from 'node:http';
import { crc32 } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { manifestProject } from '../support/cli.js';

const installed = (project) =>
  project.events().some(({ type, phase }) => type === 'sandbox_started' && phase === 'prepare');

/** Each is different, so that no earlier run's layer stands in for the install. */
function nodeProject(fields = {}) {
  const json = {
    name: 'app',
    description: randomUUID(),
    scripts: { test: 'node test.js' },
    dependencies: { ms: '^2.1.2' },
    ...fields,
  };
  return {
    'package.json': JSON.stringify(json),
    'test.js': `require('assert').equal(require('ms')('2s'), 2000);`,
  };
}

function npmLockfile(version) {
  const packages = { '': { name: 'app', dependencies: { ms: '^2.1.2' } }, 'node_modules/ms': { version } };
  return JSON.stringify({ name: 'app', lockfileVersion: 3, requires: true, packages });
}

/** A zip archive without compression. */
function zip(files) {
  const [entries, directory] = [[], []];
  const numbers = (size, ...values) =>
    Buffer.concat(values.map((value) => Buffer.from(Uint32Array.of(value).buffer, 0, size)));
  for (const [name, text] of Object.entries(files)) {
    const shared = [
      numbers(2, 20, 0, 0, 0, 33),
      numbers(4, crc32(text), text.length, text.length),
      numbers(2, name.length, 0),
    ];
    const place = [numbers(2, 0, 0, 0), numbers(4, 0, Buffer.concat(entries).length)];
    directory.push(numbers(4, 0x02014b50), numbers(2, 20), ...shared, ...place, Buffer.from(name));
    entries.push(numbers(4, 0x04034b50), ...shared, Buffer.from(name + text));
  }
  const [body, index, count] = [Buffer.concat(entries), Buffer.concat(directory), Object.keys(files).length];
  const end = [
    numbers(4, 0x06054b50),
    numbers(2, 0, 0, count, count),
    numbers(4, index.length, body.length),
    numbers(2, 0),
  ];
  return Buffer.concat([body, index, ...end]);
}

/** A Python package index on loopback that holds one wheel, `greeting`. */
async function startIndex() {
  const name = 'greeting-1.0-py3-none-any.whl';
  const wheel = zip({
    'greeting.py': 'WORD = "hello"\n',
    'greeting-1.0.dist-info/METADATA': 'Metadata-Version: 2.1\nName: greeting\nVersion: 1.0\n',
    'greeting-1.0.dist-info/WHEEL': 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n',
    'greeting-1.0.dist-info/RECORD': '',
  });
  const server = createServer(({ url }, response) => {
    if (url === `/${name}`) response.end(wheel);
    else if (url === '/simple/greeting/')
      response.setHeader('content-type', 'text/html').end(`<!DOCTYPE html><a href="/${name}">${name}</a>`);
    else response.writeHead(404).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    env: { PIP_INDEX_URL: `http://127.0.0.1:${server.address().port}/simple`, PIP_CONFIG_FILE: '/dev/null' },
    [Symbol.dispose]: () => server.close(),
  };
}

describe.concurrent('dependencies', () => {
  test('npm: installed unasked, fresh for verify, apart from the host, and again only for a new lockfile', async () => {
    const commands = [
      `node -p "require('ms/package.json').version" > version.txt`,
      'echo broken >> node_modules/ms/index.js && rm -r node_modules/ms',
      'mkdir -p node_modules/.cache/tool && touch node_modules/.cache/tool/entry',
    ];
    using project = manifestProject(
      { streams: { probe: { owns: ['version.txt'], commands, verify: ['npm test'] } } },
      {
        ...nodeProject(),
        'package-lock.json': npmLockfile('2.1.2'),
        '.gitignore': 'node_modules\n',
        'node_modules/ms/index.js': 'throw new Error("the host copy");',
      },
    );
    const outcome = async () => {
      const run = await project.run({ args: ['--force'] });
      expect(run.exitCode, run.stderr).toBe(0);
      expect(run.streams.probe.verify).toMatchObject([{ command: 'npm test', exitCode: 0 }]);
      return [installed(project), project.read('version.txt')];
    };

    expect(await outcome()).toEqual([true, '2.1.2\n']);
    project.write('test.js', `${project.read('test.js')}\n// edited`);
    expect(await outcome()).toEqual([false, '2.1.2\n']);
    project.write('package-lock.json', npmLockfile('2.1.3'));
    expect(await outcome()).toEqual([true, '2.1.3\n']);
    expect(readdirSync(project.path('node_modules'), { recursive: true })).toEqual(['ms', 'ms/index.js']);
    expect(project.read('node_modules/ms/index.js')).toContain('the host copy');
  });

  // That release of Yarn 4 is not on the registry.
  test.each(['pnpm@9.15.9', 'yarn@1.22.22', 'yarn@4.10.0'])('%s runs the tests', async (packageManager) => {
    const [manager, version] = packageManager.split('@');
    const probe = {
      owns: ['version.txt'],
      commands: [`${manager} --version > version.txt`],
      verify: [`${manager} test`],
    };
    using project = manifestProject({ streams: { probe } }, nodeProject({ packageManager }));

    const run = await project.run();

    expect(run.exitCode, run.stderr).toBe(0);
    expect(project.read('version.txt')).toEqual(
      version === '4.10.0' ? expect.stringMatching(/^4\.10\.[1-9]\d*\n$/) : `${version}\n`,
    );
  });

  test.each([
    [
      'requirements.txt',
      {
        'requirements.txt': `greeting==1.0\n--no-binary a${randomUUID()}\n`,
        'app.py': 'from greeting import WORD\n',
      },
    ],
    [
      'pyproject.toml with a src layout',
      {
        'pyproject.toml': `[project]\nname = "app"\nversion = "1.${Date.now()}"\ndependencies = ["greeting"]\n`,
        'src/app/__init__.py': 'from greeting import WORD\n',
      },
    ],
  ])("pip: %s, from this machine's index", async (_name, files) => {
    using index = await startIndex();
    const show = 'python -c "import app; print(app.WORD)"';
    const probe = { owns: ['out.txt'], commands: [`${show} > out.txt`], verify: [show] };
    using project = manifestProject({ streams: { probe } }, files);

    const run = await project.run({ env: index.env });

    expect(run.exitCode, run.stderr).toBe(0);
    expect(project.read('out.txt')).toBe('hello\n');
    expect(project.events()).toContainEqual(
      expect.objectContaining({ type: 'connection', host: 'host.docker.internal', allowed: true }),
    );
  });
});
