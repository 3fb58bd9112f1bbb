import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { startCli } from '../../support/cli.js';
import { mockAnthropic } from '../../support/mock-anthropic.js';
import { tempProject } from '../../support/temp-project.js';

const PLAN = `## Task 1: Listed
- Modify: \`src/cart.js\`

## Task 2: Vague
Charge tax, and mention it in \`src/rates.js\`. Update \`.github/workflows/tax.yml\`.

- Read: \`src/cart.js\`
`;

async function learn(script, args = [], { plan = PLAN, hasKey = true } = {}) {
  const files = {
    'src/cart.js': '',
    'src/rates.js': '',
    'config/.env': '',
    '.gitignore': 'dist/\n',
    'plan.md': plan,
  };
  using project = tempProject(files, { git: true });
  project.git('config', 'core.hooksPath', 'tools/hooks');
  project.write('.git/info/exclude', 'mine.txt\n');
  project.write('mine.txt', '');
  await using mock = await mockAnthropic(script);
  const env = { ...mock.env, ...(!hasKey && { ANTHROPIC_API_KEY: '' }) };
  const result = await startCli(['-C', project.root, 'learn', 'plan.md', ...args], { env });
  return { ...result, requests: mock.requests, streams: parse(result.stdout)?.streams };
}

const GUESSED = ['src/rates.js', '.github/workflows/tax.yml'];

test('one call proposes the files of the vague tasks, and of no other', async () => {
  const answer = JSON.stringify({ vague: ['./src/tax.js', 'test/'], listed: ['src/rates.js'] });
  const { streams, stdout, stderr, requests } = await learn(
    [`Here:\n\`\`\`json\n${answer}\n\`\`\``],
    ['--model', 'claude-haiku-4-5'],
  );
  expect(stderr).toContain('Asking anthropic/claude-haiku-4-5 which files 1 task should own');
  expect(requests.map(({ model }) => model)).toEqual(['claude-haiku-4-5']);
  expect(requests[0].firstUserText).toMatch(/src\/rates\.js[^]*<task id="vague">/);
  expect(streams.listed.owns).toEqual(['src/cart.js']);
  expect(streams.vague).toMatchObject({
    owns: ['src/tax.js', 'test/'],
    reads: ['src/cart.js', 'src/rates.js'],
  });
  expect(stdout).toContain('- src/tax.js # guess: the model proposed it');
});

test('the model gives no stream a path that only the plan may name', async () => {
  const refused = {
    '../a.js': 'uses ".."',
    '.git/config': 'is in .git',
    '.': 'is not one file or folder',
    '.en*': 'is not one file or folder',
    '{a,.envrc}': 'is not one file or folder',
    '.husky/pre-commit': 'can run unasked',
    'tools/': 'git can run',
    '.env.local': 'is or holds a .env file',
    'config/': 'is or holds a .env file',
    'dist/new.js': 'is ignored by git',
    'mine.txt': 'is ignored by git',
    'src/cart.js': 'the plan only reads',
  };
  const vague = [...Object.keys(refused), 'a\nb: \u001b[2J', '.github/workflows/tax.yml'];
  const { streams, stderr } = await learn([JSON.stringify({ vague })]);
  expect(streams.vague.owns).toEqual(['.github/workflows/tax.yml']);
  for (const [path, cause] of Object.entries(refused)) expect(stderr).toContain(`${path}, which ${cause}`);
  expect(stderr).not.toContain('\u001b');
});

test.for([
  [{ error: { status: 400, message: 'No credit' } }, 'No credit'],
  ['I cannot say.', 'not a JSON object'],
  [{ text: '{"vague": ["src/tax.js"]}', stop: 'max_tokens' }, 'not whole'],
  ['{"vague": "src/tax.js"}', 'no usable path'],
])('the guesses stay after the answer %j', async ([reply, note]) => {
  const { exitCode, streams, stdout, stderr } = await learn([reply]);
  expect(exitCode, stderr).toBe(0);
  expect(streams.vague.owns).toEqual(GUESSED);
  expect(stdout).toContain('- src/rates.js # guess: the wording suggests a change');
  expect(stderr).toContain(note);
});

test('no model is asked with --no-model, without a key, or without a guess', async () => {
  const off = await learn([], ['--no-model', '--json']);
  expect(JSON.parse(off.stdout).guesses).toMatchObject(
    GUESSED.map((path) => ({ stream: 'vague', key: 'owns', path })),
  );
  const keyless = await learn([], [], { hasKey: false });
  expect(keyless.streams.vague.owns).toEqual(GUESSED);
  expect(keyless.stderr).toContain('No model was asked about the guesses. No key');
  const listed = await learn([], [], { plan: PLAN.split('\n\n')[0] });
  expect(listed.stdout).not.toContain('guess');
  expect([off, keyless, listed].flatMap(({ requests }) => requests)).toEqual([]);
});

test('a named model that has no key is an error, and so is --goal with --no-model', async () => {
  const named = await learn([], ['--model', 'claude-haiku-4-5'], { hasKey: false });
  expect(named).toMatchObject({ failed: true, stderr: expect.stringContaining('ANTHROPIC_API_KEY') });
  const goal = await startCli(['learn', '--goal', 'Charge tax', '--no-model']);
  expect(goal).toMatchObject({ exitCode: 2, stderr: expect.stringContaining('--goal needs a model') });
});
