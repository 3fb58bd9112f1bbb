import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ignoredBy, isEnvFile } from '../../../src/protocol/ignore-rules.js';
import { ignoreRulesOf } from '../../../src/workspace/exclusions.js';
import { link, workbench } from './workbench.js';

test('agrees with git on nested rules', () => {
  const folders = ['', 'a', 'a/b', '[id]', '[id]/b', 'a/b/a', '(x) y'];
  const files = folders.flatMap((folder) =>
    ['x.log', 'X.LOG', 'y'].map((name) => (folder ? `${folder}/${name}` : name)),
  );
  using bench = workbench(Object.fromEntries(files.map((path) => [path, ''])), { git: true });
  const pattern = fc.constantFrom(
    '*.log',
    '/y',
    'y',
    'y/',
    'b/',
    'b',
    'a/',
    'b/y',
    '**/y',
    'b/**',
    '*',
    '*/',
    '/*',
    '# y',
    'y  ',
    '',
  );
  const rule = fc.tuple(fc.constantFrom('', '!'), pattern).map((parts) => parts.join(''));
  const text = fc.array(rule, { maxLength: 3 }).map((lines) => lines.join('\n'));
  fc.assert(
    fc.property(fc.tuple(...folders.map(() => text)), (texts) => {
      const rules = folders.map((folder, index) => ({ folder, rules: texts[index] }));
      for (const { folder, rules: content } of rules) bench.write(`./${folder}/.gitignore`, content);
      const listed = execFileSync('git', ['ls-files', '-zo', '--exclude-standard'], {
        cwd: bench.root,
        encoding: 'utf8',
      }).split('\0');
      const isIgnored = ignoredBy(rules);
      expect(files.filter((path) => !isIgnored(path, false))).toEqual(
        files.filter((path) => listed.includes(path)),
      );
    }),
    { seed: 1, numRuns: 300 },
  );
});

test("the defaults give way to the project's rules", async () => {
  using bench = workbench(
    { 'web/.gitignore': '\uFEFF!node_modules\r\n', 'x/.gitignore': link('../web/.gitignore') },
    { git: true },
  );
  const { tree, source } = await bench.snapshot();
  const isIgnored = ignoredBy(await ignoreRulesOf(tree, source));
  const paths = ['node_modules/a', 'x/node_modules/a', 'a.pyc', 'web/node_modules/a', '...'];
  expect(paths.filter((path) => !isIgnored(path, false))).toEqual(['web/node_modules/a', '...']);
});

test('tells .env files from examples', () => {
  const secret = ['.env', 'a/.env.local', 'prod.env', '.ENV', '.env.example.local', 'redist.env'];
  const harmless = ['.env.example', '.env.local.sample', 'template.env', '.env.dist', '.envrc', 'env.ts'];
  expect([...secret, ...harmless].filter(isEnvFile)).toEqual(secret);
});
