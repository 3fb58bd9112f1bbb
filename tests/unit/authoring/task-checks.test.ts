import { expect, test } from 'vitest';
import { learnIn } from './learn.js';

async function verifyOf(text) {
  const { streams } = await learnIn(['web/a.ts'], `## Task 1: Work\n\nCreate: \`a.ts\`\n\n${text}`);
  return streams.work.verify;
}

test.for([
  ['Run: `cd web && node a.test.js`\nExpected: PASS', ['cd web && node a.test.js']],
  ['**Run:** `./check.sh`', ['./check.sh']],
  ['Run: uv run pytest -q', ['uv run pytest -q']],
  ['Run: `npm test`\nExpected: FAIL\n\nRun: `npm test`\nExpected: 3 tests, 0 failures', ['npm test']],
  ['Run: `npm test`\nExpected: PASS, where it failed before', ['npm test']],
  ['Run: `npx tsc`\nExpected: no errors', ['npx tsc']],
  ['Run `npm test` and fix any failures.', ['npm test']],
  ['- Run npm run build and look at its output', ['npm run build']],
  ['Run: `npm test 2>&1 | tail -20`', ['npm test']],
  ['Run: `cd /home/kim/shop/web && .venv/bin/pytest`', ['cd web && pytest']],
  [
    'Run:\n\n```bash\ncd web\nnpm install\nnpm test  # all\nnpm run lint\n```',
    ['cd web && npm test', 'cd web && npm run lint'],
  ],
  ['```console\n$ go test ./...\nok shop\n```', ['go test ./...']],
  ['Verify: `grep -q tax a.ts`', ['grep -q tax a.ts']],
  ['Verify:\n\n```sh\ntest -s a.ts\ngrep -q tax a.ts\n```', ['test -s a.ts', 'grep -q tax a.ts']],
])('takes: %s', async ([text, verify]) => {
  expect(await verifyOf(text)).toEqual(verify);
});

test.for([
  'Run: `npm test`\nExpected: FAIL with "no such function"',
  'Run: `npm test`\n\n**Expected:** ImportError',
  'Run: `npm test` (should fail)',
  'Run: `npm test` -> Expected: 2 failed, 5 passed',
  'Run: `npm test`\nExpected: 5 passed, 2 failed',
  'Run:\n\n```sh\nnpm test\n```\n\nExpected:\n\n```\nFAIL a.test.ts\n```',
  '- [ ] **Step 2: Run the test to verify it fails**\n\n```sh\nnpm test\n```',
  'Run: `git commit -m "Add tests"`',
  'Run: `npm test && git push`',
  'Run: `npm run dev`',
  'Verify: `cd web && pnpm dev`',
  'Run: `python manage.py runserver`',
  'Run: `npx vitest --watch`',
  'Run: `npm run lint -- --fix`',
  'Run: `npm install zod`',
  'Run: `npx prisma migrate dev`',
  'Run: `curl localhost:3000`',
  'Run: `grep -r old web`\nExpected: no matches',
  'Run: `pytest <your test>`',
  'Do not run `npm test`.',
])('leaves: %s', async (text) => {
  expect(await verifyOf(text)).toBeUndefined();
});
