import { expect, test } from 'vitest';
import { LIMITS } from '../../../src/core/limits.js';
import { ManifestError, parseManifest } from '../../../src/manifest/loader.js';
import { tempProject } from '../../support/temp-project.js';

async function refusal(source) {
  using project = tempProject();
  const error = await parseManifest(source, { root: project.root, file: 'orchex.yaml' }).catch((e) => e);
  expect(error).toBeInstanceOf(ManifestError);
  return error;
}

test('reports every kind of problem at once, each with its place and remedy', async () => {
  const { problems, message, exitCode } = await refusal(`execution: { concurrency: many }
streams:
  types:
    deps: [routes]
    verfy: npm test
    owns: [src/, ../up.ts]
  routes:
    deps: [types, tpyes]
    owns:
      - src/a.ts
    timeout: 5m
`);
  expect(problems.map((p) => `${p.line}:${p.column} ${p.message} ${p.remedy}`)).toEqual([
    expect.stringMatching(/^1:14 execution.concurrency cannot be "many". Write a whole number/),
    '5:5 Unknown key "verfy" in streams.types. Did you mean "verify"?',
    expect.stringMatching(/^6:18 "..\/up.ts" in owns .* leave the project/),
    expect.stringMatching(/^8:12 There is a cycle in deps: types -> routes -> types\./),
    expect.stringMatching(/^8:19 .*"tpyes". Did you mean "types"\?/),
    expect.stringMatching(/^10:9 Streams "types" and "routes" both own "src\/a.ts"/),
    expect.stringMatching(/^11:5 .*"5m". Write a whole number of milliseconds/),
  ]);
  expect(message).toContain('orchex.yaml:5:5: Unknown key');
  expect(exitCode).toBe(2);
});

test.each([
  ['owns: /etc/passwd', 'absolute'],
  ["owns: 'C:\\src'", 'absolute'],
  ['owns: "{a,..}/b"', 'leave the project'],
  ['owns: ~/a', 'home folder'],
  ['owns: a/.GIT/config', '.git or .orchex'],
  ['owns: "!a"', 'negation'],
  ['owns: "src\\new.ts"', 'control character'],
  ['owns: *.ts', 'in quotes'],
  ['owns: [~]', 'cannot be null'],
  ['verify: ! grep x y', 'as a tag'],
  ['verify: [echo a: b]', 'single quotes'],
  ['depends_on: b', 'Did you mean "deps"'],
  ['deps: a', 'a -> a'],
  ['parentStreamId: a', 'cycle in parentStreamId'],
  ['__proto__: { plan: x }', 'Unknown key "__proto__"'],
  ['plan: x\n    commands: y', 'both "plan" and "commands"'],
  ['plan: x\n    plan: y', 'already given on line 3'],
  ['sandbox: { memory: 512 }', 'with its unit'],
  ['sandbox: { env: { A-B: 1 } }', 'variable name'],
  ['sandbox: { image: a, dockerfile: b }', 'Keep one'],
  ['sandbox: { network: { allow: "a b" } }', 'not a network rule'],
  ['checks: { review: { model: a } }', 'cannot be a map'],
  ['checks: { review: constructor }', 'cannot be "constructor"'],
  ['tools: { mcp: { a: } }', 'cannot be empty'],
  ['timeoutMs: 3000000000', 'to 2147483647'],
])('refuses a stream with %s', async (line, expected) => {
  const { message, problems } = await refusal(`streams:\n  a:\n    ${line}\n`);
  expect(message).toContain(expected);
  expect(problems.map((problem) => problem.line)).toEqual([2 + line.split('\n').length]);
});

test.each([
  ['```yaml\n# A note\nfeature: a\nstreams:\n  a: {}\n```\n', 'Markdown fence'],
  ['// A note\n{\n  "feature": "a",\n  "streams": { "a": {} }\n}', 'JSON has no comments'],
])('reports only the cause in %j', async (source, cause) => {
  for (const { message } of (await refusal(source)).problems) expect(message).toContain(cause);
});

const bomb = Array.from({ length: 30 }, (_, n) => `x-${n + 1}: &a${n + 1} [*a${n}, *a${n}]`).join('\n');
const circular = { streams: {} };
circular.streams.a = circular;

test.each([
  ['is empty', '# nothing\n'],
  ['not a map', '- a'],
  ['has no streams', 'feature: a'],
  ['Indent with spaces', 'streams:\n\ta: {}'],
  ['Markdown fence', '```yaml\nstreams:\n  a: {}\n```\n'],
  ['JSON has no comments', '// note\n{\n  "streams": { "a": {} }\n}'],
  ['non-breaking', 'feature:\u00a0a\nstreams:\n  a: {}\n'],
  ['several documents', 'streams: { a: }\n---\nstreams: { b: }'],
  ['has no id', 'streams: [{ plan: x }]'],
  ['Two streams have the id', 'streams: [{ id: a }, { id: a }]'],
  ['differ only by case', 'streams: { api: , API: }'],
  ['cannot be a stream id', 'streams: { ../a: }'],
  ['cannot be a stream id', JSON.parse('{ "streams": { "__proto__": {} } }')],
  ['\\u001b[2J', 'streams: { "\\e[2J": }'],
  ['aliases pass the limit', `x-0: &a0 x\n${bomb}`],
  ['nesting', `x-a: ${'['.repeat(5000)}${']'.repeat(5000)}`],
  ['contains itself', circular],
  ['larger than the limit', '#'.repeat(LIMITS.manifestBytes + 1)],
  ['the limit is 5000', { streams: Array.from({ length: LIMITS.streams + 1 }, (_, id) => ({ id })) }],
  [
    'has 200000 streams',
    `streams:\n${Array.from({ length: 200_000 }, (_, id) => `  s${id}:\n    plan: x\n`).join('')}`,
  ],
])('says %s', async (expected, source) => {
  expect((await refusal(source)).message).toContain(expected);
});
