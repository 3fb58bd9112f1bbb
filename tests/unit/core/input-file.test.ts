import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, symlinkSync, truncateSync } from 'node:fs';
import { createServer } from 'node:net';
import { execa } from 'execa';
import * as fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { readTranscript } from '../../../src/broker/providers/transcript.js';
import { packagePath } from '../../../src/core/directories.js';
import { readInput } from '../../../src/core/input-file.js';
import { decodeText } from '../../../src/core/text.js';
import { compareRuns } from '../../../src/eval/compare/comparison.js';
import { loadDataset } from '../../../src/eval/data/dataset.js';
import { loadPredictions } from '../../../src/eval/data/predictions.js';
import { evaluationReport } from '../../../src/eval/report.js';
import { loadManifest } from '../../../src/manifest/loader.js';
import { loadPolicy } from '../../../src/server/policy.js';
import { startCli } from '../../support/cli.js';
import { tempProject } from '../../support/temp-project.js';

const LIMIT = { maxBytes: 1024 * 1024, remedy: 'Split it.' };
const READERS = {
  manifest: (path) => loadManifest('/', path),
  policy: loadPolicy,
  'data set': (path) => loadDataset(path, { env: {} }),
  predictions: (path) => loadPredictions(path, []),
  replay: readTranscript,
  'result to compare': (path) => compareRuns([path, path]),
  'result to report': evaluationReport,
  plan: async (path) => Promise.reject(new Error((await startCli(['learn', path])).stderr)),
};

describe.concurrent.for([
  ['a device', (path) => symlinkSync('/dev/zero', path)],
  ['a pipe that nothing writes to', (path) => execFileSync('mkfifo', [path])],
  ['a socket', (path) => once(createServer().listen(path).unref(), 'listening')],
  ['larger than', (path, project) => [project.write('input.jsonl', ''), truncateSync(path, 3e9)]],
])('a file that is %s', ([cause, make]) => {
  test('is refused by name, whatever it should have been', async () => {
    using project = tempProject();
    const path = project.path('input.jsonl');
    await make(path, project);
    await Promise.all(
      Object.entries(READERS).map(([name, read]) => expect(read(path), name).rejects.toThrow(cause)),
    );
  });
});

test('a folder is refused, and /dev/null is empty', async () => {
  using project = tempProject();
  mkdirSync(project.path('folder'));
  await expect(readInput(project.path('folder'), LIMIT)).rejects.toThrow('it is a folder. Name a file.');
  expect(await readInput('/dev/null', LIMIT)).toHaveLength(0);
});

test.concurrent('a pipe is read whole from a slow writer, and no further than the limit', async () => {
  const content = randomBytes(900_000);
  using project = tempProject({ content });
  execFileSync('mkfifo', ['slow', 'endless'], { cwd: project.root });
  const script = '(sleep 4; cat content) > slow & yes > endless; wait';
  const writers = execa('sh', ['-c', script], { cwd: project.root, reject: false });
  expect((await readInput(project.path('slow'), LIMIT)).equals(content)).toBe(true);
  await expect(readInput(project.path('endless'), LIMIT)).rejects.toThrow('larger than 1 MiB. Split it.');
  await writers;
});

test.concurrent.for(['echo "$3" | "$1" "$2" plan /dev/stdin', '"$1" "$2" plan <(echo "$3")'])(
  '%s works',
  async (line) => {
    const args = [process.execPath, packagePath('dist/cli.js'), 'streams: { piped: { commands: make } }'];
    using project = tempProject();
    expect((await execa('bash', ['-c', line, 'bash', ...args], { cwd: project.root })).stdout).toContain(
      'piped',
    );
  },
);

test('text gets plain line ends, and a bad byte is found on its line', () => {
  const text = fc.string({ unit: fc.constantFrom('a', 'é', '日', '\n', '\r', '\r\n'), maxLength: 40 });
  fc.assert(
    fc.property(text, text, fc.constantFrom(0xc3, 0xe9, 0xf8), (before, after, bad) => {
      const lines = before.split(/\r\n?|\n/);
      expect(decodeText(Buffer.from(before), 'f')).toBe(lines.join('\n'));
      const broken = Buffer.concat([Buffer.from(before), Buffer.of(bad), Buffer.from(after)]);
      expect(() => decodeText(broken, 'f')).toThrow(`f:${lines.length}: this line is not valid UTF-8`);
    }),
    { numRuns: 1000 },
  );
});
