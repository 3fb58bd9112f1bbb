import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { packagePath } from '../../../../src/core/directories.js';
import { askOwnParser } from '../../../../src/verify/syntax/own-parsers.js';

/** Runs the real scripts with this machine's tools, and with this repository as the project. */
async function exec(command, { stdin, env }: any = {}) {
  const { status, stdout, stderr } = spawnSync('sh', ['-c', command], {
    input: stdin,
    env: { ...process.env, ...env },
  });
  return { exitCode: status ?? 1, stdout, stderr, timedOut: false, durationMs: 0 };
}
const ask = (path, text) => askOwnParser(path, Buffer.from(text), async () => ({ exec }), packagePath());
const isInstalled = (check) => spawnSync('sh', ['-c', check]).status === 0;

const REJECTED_BY_GRAMMARS = `
export type * from './a';
export { b } from './b' with { type: 'json' };
import defer * as c from './c';
interface D<in out T> { t: T }
for (using e of []) {}
f<typeof import('a')>();
let g: import('a').B[] = 'a type error';
`;

test.each([
  ['src/a.ts', 'true', REJECTED_BY_GRAMMARS, 'const a: = 1;'],
  ['src/a.tsx', 'true', 'const a = <b c="d&e">f & g</b>;', 'const a = <b></c>;'],
  ['src/jsx.js', 'true', 'const a = <b>f & g</b>;', 'const a = (<b />;'],
  ['src/a.js', 'true', 'process.exit(1); return;', 'export const a = ;'],
  ['a.sh', 'bash --version', 'exit 1; ls !(a|b)', 'if true; then'],
  ['a.py', 'python3 --version', 'import missing\nraise SystemExit(1)', 'def f(:'],
  ['a.rs', 'cd / && rustfmt --version', 'mod missing;\nunsafe extern "C" { pub safe fn f(); }', 'fn f( {'],
  ['a.go', 'command -v gofmt', 'package a\nimport "missing"', 'package a\nfunc f( {'],
  ['a.rb', 'ruby --version', 'BEGIN { exit 1 }', 'def f(; ]'],
  ['A.java', 'javac -version', 'public class A extends Missing {}', 'class A { int x = ; }'],
  ['a.c', 'cc --version', 'int f(void) { return 1; }', 'int f(void) { return 1 }'],
  ['a.h', 'c++ --version', 'namespace a { class B {}; }', 'int f() { return 1;'],
])(
  '%s: valid code passes, and broken code fails where its parser is installed',
  async (path, tool, valid, broken) => {
    const [good, bad] = [await ask(path, `${valid}\n`), await ask(path, `${broken}\n`)];
    const unconfirmed = { outcome: 'unconfirmed' };
    expect([good, bad]).toMatchObject(
      isInstalled(tool)
        ? [
            { reason: expect.stringContaining('accepts') },
            { outcome: 'rejected', output: expect.stringContaining(path) },
          ]
        : [unconfirmed, unconfirmed],
    );
  },
);

test.each([
  ['a.c', '#include "missing.h"\nint f( {'],
  ['a.c', 'EXPORTED int f(void);'],
  ['a.js', '// @flow\nconst a: number = 1;'],
  ['a.sh', '#!/bin/zsh\nfor a (b c) echo $a'],
  ['a.css', '@import "a" layer(b);\n@media (1px < width) {}'],
  ['a.html', '<p>a & b > c</p>'],
])('%s is not failed for %j', async (path, text) => {
  expect(await ask(path, text)).toMatchObject({ outcome: 'unconfirmed' });
});
