import { execFileSync } from 'node:child_process';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { packagePath } from '../../../../src/core/directories.js';
import { checkParse } from '../../../../src/verify/syntax/parse-stage.js';
import {
  exportedInterface,
  findNewSyntaxErrors,
  findSyntaxErrors,
  SyntaxParser,
} from '../../../../src/verify/syntax/syntax-parser.js';
import { hashOf } from '../../../../src/workspace/blob-store.js';

const parser = new SyntaxParser();
const errors = (path, text) => findSyntaxErrors(path, Buffer.from(text), parser);
// The parser's process and its grammars are in dist/.
beforeAll(() => void execFileSync(process.execPath, [packagePath('scripts/build.mjs')]), 60_000);
afterAll(() => parser[Symbol.dispose]());

describe('findings', () => {
  test.each([
    ['a.sh', 'echo "$(ls)"', 'if true; then'],
    ['a.c', 'int f(void) { return 1; }', 'int g(void) { return 1 }'],
    ['a.cpp', 'template <class T> T f(T x) { return x; }', 'int g() { return (1; }'],
    ['a.css', 'a { color: red; }', 'b { color: red; }}'],
    ['a.go', 'package a', 'func f( {}'],
    ['a.html', '<p>Hello</p>', '<p class="a" =></p>'],
    ['A.java', 'class A {}', 'class B { int x = ; }'],
    ['a.js', 'const a = <b>c</b>;', 'const d = ;'],
    ['a.json', '\uFEFF{"a": 1e+5}', '}'],
    ['a.py', 'x = [i for i in y]', 'def f(: pass'],
    ['a.rb', 'puts "é"', 'def f(; ]'],
    ['a.rs', 'fn f() {}', 'fn g() { let = 1; }'],
    ['a.toml', 'big = 9223372036854775807', 'b = '],
    ['a.ts', 'const a = <T>b satisfies C;', 'const d: = 1;'],
    ['a.tsx', 'const a = <b c={1 as D} />;', 'const e = (1;'],
  ])('%s: none in valid code, and one on the broken line', async (path, valid, broken) => {
    expect(await errors(path, `${valid}\n`)).toEqual([]);
    expect((await errors(path, `${valid}\n${broken}\n`))?.[0]?.line).toBe(2);
  });

  test('JSON with comments is valid, except where the name rules it out', async () => {
    expect(await errors('web/tsconfig.app.json', '{"a": 1,}')).toEqual([]);
    expect(await errors('settings.json', '// why\n{"a": 1,}')).toEqual([]);
    expect(await errors('package.json', '// why\n{}')).toHaveLength(1);
    expect(await errors('data.json', '{"url": "a://b",}')).toHaveLength(1);
  });

  test('there is no answer for other languages, large files and binaries', async () => {
    expect(await errors('a.md', '(')).toBeUndefined();
    expect(await errors('a.js', ';'.repeat(1024 * 1024 + 1))).toBeUndefined();
    expect(await errors('video.ts', 'G\0\0')).toBeUndefined();
  });

  test('a file that overflows the parser does not affect the next', async () => {
    expect(await errors('a.json', '['.repeat(500_000))).toBeUndefined();
    expect(await errors('a.js', 'let = = 1')).not.toHaveLength(0);
  });

  test('an old finding is not new after it has moved', async () => {
    const old = 'const a = (1;\n';
    const added = (after) =>
      findNewSyntaxErrors('a.ts', { before: Buffer.from(old), after: Buffer.from(after) }, parser);
    expect(await added(`const b = 2;\n${old}`)).toEqual([]);
    expect(await added(`const b = [2;\n\nf();\n${old}`)).toMatchObject([{ line: 1 }]);
  });
});

describe('the exported interface', () => {
  test.each([
    [
      'a.ts',
      `/** Doc. */ export function f(a: string): number { return 1; }
       export const n = 1, g = async (x: T) => x;
       export interface I { a: 1; /* why */ }
       export class C { private p = 1; #q() {} m(): void { f(); } }
       function local(z) {} function hidden() {}
       export const { d, e: renamed } = o;
       export { local as l }; export { r } from './r'; export * from './s'; export default local;`,
      {
        f: 'function f(a: string): number',
        n: 'const n',
        g: 'const g = async (x: T) =>',
        I: 'interface I { a: 1; }',
        C: 'class C { m(): void }',
        d: 'const { d, e: renamed }',
        renamed: 'const { d, e: renamed }',
        l: 'function local(z)',
        r: 'r from ./r',
        '* from ./s': "export * from './s'",
        default: 'function local(z)',
      },
    ],
    [
      'a.cjs',
      'function a(x) { y; } module.exports = { a, b(q) { y; }, c: 1 }; exports.d = (z) => z;',
      { a: 'function a(x)', b: 'b(q)', c: 'c', d: '(z) =>' },
    ],
    [
      'a.py',
      'N: int = 1\ndef _h(): pass\n@cache\ndef f(a=1) -> int:\n  return a\nclass C(B):\n  def __init__(self, x): pass\n  def _p(self): pass\n',
      { N: 'N: int', f: '@cache def f(a=1) -> int', C: 'class C(B): def __init__(self, x)' },
    ],
    [
      'all.py',
      'from m import g\n__all__ = ["f", "g"]\ndef f(): pass\ndef h(): pass\n',
      { f: 'def f()', g: 'g' },
    ],
    [
      'a.go',
      'package a\nconst N = 1\ntype T struct { A int }\nfunc (t *T) M(x int) error { return nil }\nfunc h() {}\n',
      { N: 'const N', T: 'type T struct { A int }', 'T.M': 'func (t *T) M(x int) error' },
    ],
    [
      'a.rs',
      'pub struct S { a: u8 } impl S { pub fn new() -> S { x } fn h() {} } impl Eq for S {} fn p() {} pub const N: u8 = 1;',
      {
        S: 'pub struct S { a: u8 }',
        'S::new': 'pub fn new() -> S',
        'Eq for S': 'impl Eq for S',
        N: 'pub const N: u8',
      },
    ],
    [
      'A.java',
      'public class A { public int f(int x) { return x; } public int f() { return 1; } private int h; }',
      { A: 'public class A', 'A.f': 'public int f(int x)\npublic int f()' },
    ],
  ])('of %s', async (path, text, expected) => {
    expect(Object.fromEntries((await exportedInterface(path, Buffer.from(text), parser))!)).toEqual(expected);
  });

  test('is unknown for other languages', async () => {
    expect(await exportedInterface('a.css', Buffer.from('a {}'), parser)).toBeUndefined();
  });
});

test('JSON and TOML are judged without a sandbox, and a file that was broken before only warns', async () => {
  const blobs = new Map();
  const entry = (text) => {
    const content = Buffer.from(text);
    blobs.set(hashOf(content), content);
    return { type: 'file' as const, size: content.length, hash: hashOf(content) };
  };
  const events: unknown[] = [];
  const failure = await checkParse({
    artifact: [
      { path: 'a.json', before: entry('{}'), after: entry('{"a"}') },
      { path: 'b.toml', before: null, after: entry('a = 1\na = 2') },
      { path: 'broken.json', before: entry('{{ a }}'), after: entry('{{ b }}') },
      { path: 'fine.js', before: null, after: entry('f();') },
      { path: 'gone.js', before: entry('('), after: null },
    ],
    source: { open: ({ hash }) => blobs.get(hash) },
    sandbox: () => Promise.reject(new Error('No sandbox is needed.')),
    emit: (event) => events.push(event),
  }).catch((error) => error);

  expect(failure).toMatchObject({
    category: 'syntax',
    details: { stage: 'parse', evidence: [{ command: 'parse a.json' }, { command: 'parse b.toml' }] },
  });
  expect(events).toMatchObject([
    { level: 'warning', message: expect.stringMatching(/before either:\nbroken.json:1/) },
  ]);
});
