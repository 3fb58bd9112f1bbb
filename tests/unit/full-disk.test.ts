/** Each front end names the path and a remedy when the project's disk is full. None of these needs an engine. */
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { execa } from 'execa';
import { describe, expect, test } from 'vitest';
import { packagePath } from '../../src/core/directories.js';
import { canMount, smallDisk } from '../support/small-disk.js';

const MANIFEST = { feature: 'f', streams: { a: { owns: ['a.txt'], commands: ['make'] } } };
const refusal = (path) =>
  `Cannot write ${path}: the disk is full (ENOSPC). Free some space on it, and try again.`;

/** Runs a shell line on the disk, where `cli` is the CLI. */
function shell({ inside: { enter, root } }, line, options = {}) {
  const script = `cd "$1" && node="$2" && program="$3" && cli() { "$node" "$program" "$@"; } && ${line}`;
  const args = ['sh', '-c', script, 'sh', root, process.execPath, packagePath('dist/cli.js')];
  return execa(enter[0], [...enter.slice(1), ...args], { reject: false, ...options });
}

describe.runIf(canMount).concurrent('on a full disk', () => {
  test('init leaves no half of a manifest, keeps an old one, and works once there is room', async () => {
    using disk = await smallDisk();
    disk.fill();
    const failed = { exitCode: 3, stderr: `error: ${refusal(`${disk.inside.root}/orchex.yaml`)}` };
    expect(await shell(disk, 'cli init')).toMatchObject(failed);
    expect(readdirSync(disk.root)).toEqual(['filler']);
    disk.free();
    expect((await shell(disk, 'cli init')).exitCode).toBe(0);

    writeFileSync(disk.path('orchex.yaml'), 'mine');
    disk.fill();
    expect(await shell(disk, 'cli init --force')).toMatchObject(failed);
    expect(readFileSync(disk.path('orchex.yaml'), 'utf8')).toBe('mine');
  });

  test('output that was cut off does not end with exit code 0', async () => {
    using disk = await smallDisk();
    writeFileSync(disk.path('plan.md'), `## Task 1: Edit a.ts\n\n${'Some words. '.repeat(1000)}`);
    // The block that this takes leaves room for a part of the output.
    writeFileSync(disk.path('out'), '#');
    disk.fill();
    expect(await shell(disk, 'cli learn plan.md >> out')).toMatchObject({
      exitCode: 3,
      stderr: expect.stringContaining(refusal(`${disk.inside.root}/out`)),
    });
    expect((await shell(disk, 'cli --help > /dev/full')).exitCode).toBe(3);
    expect((await shell(disk, '(cli --help; echo "$?" >&2) | true')).stderr).toBe('0');
  });

  test('MCP names it', async () => {
    using disk = await smallDisk();
    disk.fill();
    const call = {
      jsonrpc: '2.0',
      id: 1,
      method: 'tools/call',
      params: { name: 'init', arguments: MANIFEST },
    };
    const server = shell(disk, 'cli mcp');
    server.stdin.write(`${JSON.stringify(call)}\n`);
    server.stdout.once('data', () => server.stdin.end());
    expect((await server).stdout).toContain(refusal(`${disk.inside.root}/.orchex/active/manifest.yaml`));
  });

  test("the library's error is ours, and keeps the system's code", async () => {
    using disk = await smallDisk();
    writeFileSync(
      disk.path('main.mjs'),
      `import { EnvironmentError, run } from '${pathToFileURL(packagePath('dist/index.js')).href}';
       const error = await run(${JSON.stringify(MANIFEST)}).result.catch((thrown) => thrown);
       console.log(error instanceof EnvironmentError, error.code, error.message);`,
    );
    disk.fill();
    expect((await shell(disk, '"$node" main.mjs')).stdout).toMatch(
      /^true ENOSPC Cannot write \/\S+\.orchex\S+: the disk is full/,
    );
    // An empty .gitignore would stay, and the records would then show up in git.
    expect(readdirSync(disk.path('.orchex/runs'))).not.toContain('.gitignore');
  });
});
