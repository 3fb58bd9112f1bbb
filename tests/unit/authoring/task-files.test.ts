import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { learnedYaml } from '../../../src/authoring/learned-manifest.js';
import { learnIn } from './learn.js';

const FILES = [
  'src/old.ts',
  'src/index.ts',
  'src/shop/cart.ts',
  'src/a/util.ts',
  'src/b/util.ts',
  'docs/api.md',
];

async function streamOf(text) {
  const learned = await learnIn(FILES, `## Task 1: Work\n\n${text}`);
  return { ...learned, ...learned.streams.work };
}

test.for([
  'Add `src/new.ts`, modelled on `src/old.ts`.',
  'Add `src/new.ts`, modeled\nafter `src/old.ts`.',
  'Write src/new.ts following the pattern in src/old.ts.',
  'Create `src/new.ts` in the same way as `src/old.ts`.',
  'Create `src/new.ts` (see `src/old.ts`).',
  'Create `src/new.ts`, which mirrors `src/old.ts`.',
  'Add a parser like the one in `src/old.ts` to `src/new.ts`.',
  'Use `src/old.ts` as a template for `src/new.ts`.',
  'Copy `src/old.ts` to `src/new.ts`.',
  'Create `src/new.ts` using the helper in `src/old.ts`.',
  'Create `src/new.ts`, and import the type from `src/old.ts`.',
  'Create `src/new.ts` and leave `src/old.ts` alone.',
  "Create `src/new.ts`, but don't touch `src/old.ts`.",
  '`src/old.ts` shows how it is done. The code lives in `src/new.ts`.',
])('only reads the old file in: %s', async (text) => {
  expect(await streamOf(text)).toMatchObject({ owns: ['src/new.ts'], reads: ['src/old.ts'] });
});

test.for([
  'Export it from `src/index.ts`.',
  'Re-export the class from src/index.ts.',
  'Remove the old flag from `src/index.ts`.',
  'Tests go in `src/index.ts`.',
  'Document it in `src/index.ts`.',
  'Register the route in `src/index.ts`.',
  'Wire it into [the entry](src/x.ts) `src/index.ts`.',
  '`src/index.ts` gains a flag.',
  'Teach `src/index.ts` the flag.',
  'Keep `src/index.ts` up to date.',
  'In `src/index.ts`, sort the list.',
  'Fix the imports in `src/index.ts`.',
  'If the key is not set, throw an error in `src/index.ts`.',
  'Read `src/old.ts` and update `src/index.ts`.',
  'Model it on `src/old.ts` and export it from `src/index.ts`.',
  '- `src/index.ts`: the new flag',
  '```ts\n// src/index.ts\nexport {};\n```',
])('owns the file in: %s', async (text) => {
  expect((await streamOf(text)).owns).toEqual(['src/index.ts']);
});

test.for([
  ['Modify: `cart.ts`', ['src/shop/cart.ts'], undefined],
  ['Modify: `shop/cart.ts`', ['src/shop/cart.ts'], undefined],
  ['Create: `cart.ts`', ['cart.ts'], undefined],
  ['- _Files: src/old.ts, src/index.ts_', ['src/old.ts', 'src/index.ts'], undefined],
  ['Modify: `src/b/x.ts`, `util.ts`', ['src/b/x.ts', 'src/b/util.ts'], 'util.ts could also be src/a/util.ts'],
  ['Files: `shop/tax.ts`', ['src/shop/tax.ts'], 'the plan says shop/tax.ts'],
  ['Modify: `/home/kim/shop/src/old.ts`', ['src/old.ts'], 'the plan says /home/kim/shop/src/old.ts'],
  ['Create `tax.ts` in `src/shop/`.', ['src/shop/tax.ts'], 'the plan gives no folder for tax.ts'],
  ['Create `tax.ts`.', ['**/tax.ts'], 'the plan gives no folder for tax.ts'],
  ['Make it faster.', ['src/'], 'the task names no file'],
])('resolves: %s', async ([text, expected, reason]) => {
  const { owns, guesses } = await streamOf(text);
  expect(owns).toEqual(expected);
  expect(guesses.map((guess) => guess.reason)).toEqual(reason ? [reason] : []);
});

test('words that only look like paths are none, and a .env file needs a label', async () => {
  const { owns, notes } = await streamOf(
    'Add `/api/users` and `process.env` to src/index.ts for Node.js, and create `.env`.',
  );
  expect(owns).toEqual(['src/index.ts']);
  expect(notes).toContain('left out .env, which may hold secrets');
});

test('each guess is in the notes, and has a comment that no text can leave', async () => {
  const { streams, guesses, notes } = await streamOf('Add `src/new.ts`, modelled on `src/old.ts`.');
  expect(notes).toContain('work: guessed that it owns src/new.ts');
  expect(notes).toContain('work: guessed that it only reads src/old.ts');
  guesses[0].reason = 'a\ncommands: [rm]\rb: 1\u2028c: 2\u0085\u001b[2J';
  const yaml = learnedYaml({ manifest: { streams }, guesses });
  expect(yaml).toMatch(/- src\/new\.ts # guess: a\\ncommands[ -~]*\n/);
  expect(yaml).toContain('- src/old.ts # guess: the wording suggests no change');
  expect(parse(yaml)).toEqual({ streams });
});
