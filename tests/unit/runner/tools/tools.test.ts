import { execFileSync } from 'node:child_process';
import { chmodSync, readFileSync, truncateSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { applyEdit } from '../../../../src/runner/tools/edit-file.js';
import { runToolCalls } from '../../../../src/runner/tools/execution.js';
import { tool } from '../../../../src/runner/tools/tool.js';
import { agentHarness } from '../agent-harness.js';

const NOBODY = 65534;
const isRoot = process.getuid() === 0;
const failure = (pattern) => ({ isError: true, output: expect.stringMatching(pattern) });
const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le');
const bytes = (text) => Buffer.from(text, 'latin1');

test('read-only calls run together, others alone, and results keep their order', async () => {
  using agent = agentHarness();
  const log = [];
  const run = async ({ n }) => {
    log.push(`+${n}`);
    await new Promise(setImmediate);
    log.push(`-${n}`);
    return { n };
  };
  const input = z.object({ n: z.number() });
  const tools = [
    tool({ name: 'look', description: '', input, run, readOnly: true }),
    tool({ name: 'change', description: '', input, run }),
  ];
  const calls = ['look', 'look', 'change', 'look'].map((name, n) => ({ id: `${n}`, name, input: { n } }));
  const results = await runToolCalls(calls, tools, { environment: agent.environment, owns: [] });
  expect(log.join(' ')).toBe('+0 +1 -0 -1 +2 -2 +3 -3');
  expect(results.map(({ output }) => JSON.parse(output).n)).toEqual([0, 1, 2, 3]);
});

test('bad input says how to fix the call', async () => {
  using agent = agentHarness();
  expect(await agent.call('read_file', { file: 'a' })).toMatchObject(
    failure(/expected string.*path.*start_line/s),
  );
});

test.each([
  [{ name: undefined }, 'cannot name a tool'],
  [{ description: undefined }, '"description"'],
  [{ run: undefined }, '"run"'],
  [{ tags: 'read' }, '"tags"'],
  [{ input: {} }, '"input"'],
  [{ input: z.string() }, '"input"'],
])('a tool is refused where it is defined (%#)', (fault, message) => {
  const sound = { name: 'a', description: '', input: z.object({}), run() {} };
  expect(() => tool({ ...sound, ...fault })).toThrow(message);
});

test('read_file gives ranges and pages, and a distinct error for each kind of file', async () => {
  using agent = agentHarness({
    long: 'line\n'.repeat(50_000),
    wide: 'x'.repeat(200_000),
    utf16: utf16('é\r\nb'),
    binary: '\0',
    huge: '',
    'dir/a': '',
  });
  truncateSync(agent.path('huge'), 2 ** 29);
  execFileSync('mkfifo', [agent.path('pipe')]);
  const read = async (path, range) => (await agent.call('read_file', { path, ...range })).output;
  expect(await read('long', { start_line: 40_000, end_line: 40_001 })).toBe('40000\tline\n40001\tline\n');
  expect(await read('long')).toMatch(/^(\d+\tline\n)+\[The file goes on.*start_line \d+/);
  expect(await read('long', { start_line: 60_000 })).toContain('ends at line 50000');
  expect(await read('wide')).toMatch(/^1\tx{2000} \[line cut\]\n$/);
  expect(await read('utf16')).toBe('1\té\n2\tb\n');
  const codes = {
    none: 'NOT_FOUND',
    dir: 'IS_DIRECTORY',
    binary: 'BINARY',
    huge: 'TOO_LARGE',
    pipe: 'SPECIAL_FILE',
  };
  for (const [path, code] of Object.entries(codes)) expect(await read(path)).toContain(code);
  expect(await agent.call('write_file', { path: 'pipe', content: '' })).toMatchObject(
    failure(/SPECIAL_FILE/),
  );
});

test('list_files leaves out .git and stays out of ignored folders', async () => {
  using agent = agentHarness({ '.git/HEAD': '', 'node_modules/p/i.js': '', 'src/a.ts': '', 'src/b.md': '' });
  const list = async (input) => (await agent.call('list_files', input)).output.split('\n');
  expect(await list({})).toEqual(['node_modules/ (ignored)', 'src/', 'src/a.ts', 'src/b.md']);
  expect(await list({ glob: '*.ts' })).toEqual(['src/a.ts']);
  expect(await list({ path: 'node_modules', depth: 1 })).toEqual(['node_modules/p/']);
});

describe.each([
  ['the usual PATH', {}],
  ['no ripgrep', { env: { PATH: '/nonexistent' } }],
])('code_search with %s', (_, spawn) => {
  test('finds lines, keeps its arguments as text and caps its matches', async () => {
    const tricky = "--x '$(touch made)'";
    using agent = agentHarness(
      {
        'node_modules/i.js': 'foo',
        'src/a.ts': `x\r\nfoo\r\n${tricky}\r\n`,
        'b.md': 'FOO',
        many: 'again\n'.repeat(999),
        slow: `${'a'.repeat(60)}!`,
      },
      { spawn },
    );
    execFileSync('mkfifo', [agent.path('pipe')]);
    const search = async (input) => (await agent.call('code_search', input)).output;
    expect(await search({ pattern: 'fo+$' })).toBe('src/a.ts:2:foo');
    expect(await search({ pattern: 'foo', ignore_case: true, glob: '*.md' })).toBe('b.md:1:FOO');
    expect(await search({ pattern: 'foo', path: 'node_modules' })).toBe('node_modules/i.js:1:foo');
    expect(await search({ pattern: 'foo', glob: 'src/*.ts' })).toBe('src/a.ts:2:foo');
    expect(await search({ pattern: tricky, literal: true, path: 'src' })).toBe(`src/a.ts:3:${tricky}`);
    expect(agent.exists('made')).toBe(false);
    expect(await search({ pattern: 'again' })).toMatch(/many:200:again\n\[Only the first 200/);
    expect(await search({ pattern: '(' })).toContain('BAD_PATTERN');
    expect(await search({ pattern: 'x', path: 'pipe' })).toContain('SPECIAL_FILE');
    expect(await search({ pattern: '^(a+)+$', path: 'slow' })).toMatch(/No matches|took too long/);
  });
});

describe('edit_file', () => {
  test.each([
    ['CRLF and a BOM', Buffer.from('\ufeffa\r\nb\r\n'), Buffer.from('\ufeffé\r\n$&\r\nb\r\n')],
    ['mixed endings', Buffer.from('x\r\na\nb\r\n'), Buffer.from('x\r\né\n$&\nb\r\n')],
    ['UTF-16LE', utf16('b\r\na'), utf16('b\r\né\r\n$&')],
    ['UTF-16BE', utf16('a').swap16(), utf16('é\n$&').swap16()],
    ['Latin-1', bytes('\xfc a'), bytes('\xfc \xe9\n$&')],
    ['a stray byte in UTF-8', bytes('\xc3\xbc\xff a'), bytes('\xc3\xbc\xff \xc3\xa9\n$&')],
  ])('keeps %s', async (_, before, after) => {
    using agent = agentHarness({ 'src/f': before });
    await agent.call('edit_file', { path: 'src/f', old_string: 'a', new_string: 'é\n$&' });
    expect(readFileSync(agent.path('src/f'))).toEqual(after);
  });

  test('changes no byte outside the match', () => {
    const noise = fc.uint8Array({ min: 1, size: 'medium' });
    const around = (head, word, tail) => Buffer.concat([bytes(' '), head, bytes(word), tail]);
    fc.assert(
      fc.property(noise, noise, (head, tail) =>
        applyEdit(around(head, 'MARKER', tail), { search: 'MARKER', replace: 'new' }, 'f').bytes.equals(
          around(head, 'new', tail),
        ),
      ),
      { seed: 1, numRuns: 500 },
    );
  });

  test('explains a miss and an ambiguous match', async () => {
    using agent = agentHarness({ 'src/f': 'let one;\n\treturn total + 1;\nlet two;\n' });
    const edit = (old_string, more) =>
      agent.call('edit_file', { path: 'src/f', old_string, new_string: '', ...more });
    expect(await edit('  return totl + 1;')).toMatchObject(failure(/nearest match is:\n2\t\treturn total/));
    expect(await edit('let ')).toMatchObject(failure(/2 times, first at lines 1, 3/));
    await edit('let ', { replace_all: true });
    expect(agent.read('src/f')).toBe('one;\n\treturn total + 1;\ntwo;\n');
  });
});

test('bash reports the exit code, a timeout and a limit, and caps its output', async () => {
  using agent = agentHarness();
  const bash = (command, timeout) => agent.call('bash', { command, timeout });
  expect(await bash('echo out; echo err >&2; exit 3')).toMatchObject(
    failure(/code 3\.\nout\n\[stderr\]\nerr/),
  );
  expect(await bash('exec sleep 30', 0.1)).toMatchObject(failure(/SIGTERM.*timeout of 0.1 seconds/));
  const { output } = await bash('seq 50000');
  expect(output).toMatch(/\n1\n.*left out.*\n50000$/s);
  expect(output.length).toBeLessThan(30_100);
  const { shell } = agent.environment;
  agent.environment.shell = async (...args) => ({ ...(await shell(...args)), limit: 'memory' });
  expect(await bash('exit 137')).toMatchObject(failure(/sandbox\.memory/));
});

describe('a write that the kernel refuses', () => {
  /** Root ignores modes, so these tests act as another user there. */
  function protectedWorkspace() {
    const agent = agentHarness({ 'lib/theirs': 'a', secret: '' }, { spawn: isRoot ? { uid: NOBODY } : {} });
    const modes = { '.': 0o777, 'lib/theirs': 0o444, lib: 0o555, secret: 0 };
    for (const [path, mode] of Object.entries(modes)) chmodSync(agent.path(path), mode);
    const dispose = () => {
      chmodSync(agent.path('lib'), 0o755);
      agent[Symbol.dispose]();
    };
    return { ...agent, [Symbol.dispose]: dispose };
  }

  test('is explained by the file tools, as is one that will be discarded', async () => {
    using agent = protectedWorkspace();
    const path = 'lib/theirs';
    const refusal = failure(/You own only: src\//);
    if (isRoot) process.seteuid(NOBODY);
    try {
      expect(await agent.call('write_file', { path, content: 'b' })).toMatchObject(refusal);
      expect(await agent.call('edit_file', { path, old_string: 'a', new_string: 'b' })).toMatchObject(
        refusal,
      );
      expect(await agent.call('delete_file', { path })).toMatchObject(refusal);
      expect(await agent.call('read_file', { path: 'secret' })).toMatchObject(failure(/UNREADABLE/));
      expect((await agent.call('write_file', { path: 'scratch', content: '' })).output).toContain(
        'discarded',
      );
    } finally {
      if (isRoot) process.seteuid(0);
    }
    expect(agent.refused()).toEqual([path, path, path]);
    expect(agent.read(path)).toBe('a');
  });

  test.each(['echo b > lib/theirs', 'rm -f lib/theirs', 'sed -i.bak s/a/b/ lib/theirs 2>&1 || true'])(
    'is noticed in `%s`',
    async (command) => {
      using agent = protectedWorkspace();
      expect((await agent.call('bash', { command })).output).toContain('You own only: src/');
      await agent.call('bash', { command: 'echo "lib: Permission denied"' });
      expect(agent.refused()).toEqual(['lib/theirs']);
    },
  );
});
