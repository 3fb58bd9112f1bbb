import { cpSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { packagePath } from '../../src/core/directories.js';
import { tempProject } from '../support/temp-project.js';

const fixture = packagePath('tests/fixtures/released-types');
const tsc = (...args) => execa(packagePath('node_modules/.bin/tsc'), args, { reject: false, all: true });
const compilerOptions = {
  strict: true,
  noEmit: true,
  skipLibCheck: true,
  module: 'nodenext',
  target: 'es2023',
  lib: ['es2023', 'esnext.disposable'],
  types: ['node'],
};

test('a program written against the released types compiles against the declarations that we publish', async () => {
  // Inside a copy of the package, the program imports it by name, through the `exports` of package.json.
  using copy = tempProject({ 'tsconfig.json': JSON.stringify({ compilerOptions, include: ['program'] }) });
  cpSync(packagePath('package.json'), copy.path('package.json'));
  cpSync(fixture, copy.path('program'), { recursive: true });
  symlinkSync(packagePath('node_modules'), copy.path('node_modules'));

  const emitted = await tsc('-p', packagePath('tsconfig.build.json'), '--outDir', copy.path('dist/types'));
  const compiled = await tsc('-p', copy.root);

  expect(emitted.all + compiled.all).toBe('');
  expect([emitted.exitCode, compiled.exitCode]).toEqual([0, 0]);
});

test('that program names every export', () => {
  const program = readdirSync(fixture).map((name) => readFileSync(`${fixture}/${name}`, 'utf8'));
  const used = program.join('').match(/\b(api|testing)\.\w+/g);
  const released = readFileSync(packagePath('tests/fixtures/released-names.txt'), 'utf8')
    .match(/^(export|testing) \w+$/gm)
    .map((line) => line.replace('export ', 'api.').replace('testing ', 'testing.'));

  expect(released.filter((name) => !used.includes(name))).toEqual([]);
});
