import { describe, expect, test } from 'vitest';
import { learnIn } from './learn.js';

describe('spec-kit', () => {
  const plan = `# Tasks: Bike hire

## Format: \`[ID] [P?] Description\`

- **[P]**: may run beside others

## Phase 1: Setup

- [x] T001 Create src/app.py

## Phase 2: Foundational

- [X] T002 Create src/db.py
- [ ] T003 [P] Base model per data-model.md in src/models/base.py

**Exit criteria**:
- [ ] src/app.py still starts

## Phase 3: User Story 1 - Hire (Priority: P1)

### Tests for User Story 1

- [ ] T004 [P] [US1] Test the loading in tests/test_hire.py

### Implementation

- [ ] T005 [US1] Sign receipts using HMAC in src/hire.py (depends on T001)

## Phase 4: User Story 2 - Return

- [ ] T006 [US2] Validate the dock in src/dock.py

## Phase 5: User Story 3 - Fines

- [ ] T007 [US3] Add the page in web/routes/[id]/+page.svelte

## Phase 6: Polish

- [ ] T008 Update README.md
- [ ] T009 Run quickstart.md validation

## Dependencies & Execution Order

- **User Story 2 (Phase 4)**: Depends on Foundational, but not on US1
- **User Story 3 (P3)**: Can start after US2 - independent of US1

## Parallel Example: User Story 1

Task: "Test the loading in tests/test_hire.py"
`;
  const files = [
    'src/app.py',
    'src/db.py',
    'specs/1/data-model.md',
    'specs/1/quickstart.md',
    'specs/0/data-model.md',
  ];

  test('open phases become streams, and stories run side by side', async () => {
    const { streams, guesses, notes } = await learnIn(files, plan, { planPath: 'specs/1/tasks.md' });
    expect(Object.entries(streams).map(([id, { deps, owns }]) => [id, deps, owns])).toEqual([
      ['foundational', undefined, ['src/models/base.py']],
      ['user-story-1-hire-priority', ['foundational'], ['tests/test_hire.py', 'src/hire.py']],
      ['user-story-2-return', ['foundational'], ['src/dock.py']],
      ['user-story-3-fines', ['user-story-2-return'], ['web/routes/[id]/+page.svelte']],
      ['polish', ['user-story-3-fines', 'user-story-1-hire-priority'], ['README.md']],
    ]);
    expect(streams.foundational.reads).toContain('specs/1/data-model.md');
    expect(streams.foundational.plan).toContain('The ticked items are done already.');
    expect(guesses).toEqual([]);
    expect(notes).toContain('Skipped what is done already: setup.');
    expect(notes).not.toContain('names no task');
  });

  test('a plan that is all ticked says so', async () => {
    await expect(learnIn(files, plan.replaceAll('[ ] T', '[x] T'))).rejects.toThrow(
      'Every task of the plan is ticked',
    );
  });
});

describe('Kiro', () => {
  const plan = `# Implementation Plan

## Tasks

- [x] 1. Set up the store
  - Create \`src/store.ts\`
  - [ ]* 1.1 Write a property test in \`src/store.test.ts\`

- [-] 2. Build the cart
  - [x] 2.1 Create \`src/cart/types.ts\`
  - [ ] 2.2 Add totals to cart.ts
    - _Requirements: 1.2, 3.4_
  - [ ]* 2.3 Write unit tests for the totals

- [ ] 3. Add coupons
- [ ] 3.1 Create the Coupon class
  - Install the date library

- [ ] 4. Checkpoint - Ensure all tests pass
  - Ask the user if questions arise.

## Notes

- Tasks marked with \`*\` are optional
`;
  const files = { 'src/cart/cart.ts': '', 'tests/a.test.ts': '', 'package-lock.json': '{}' };

  test('subtasks join their task, and tasks run in order', async () => {
    const { streams, ids, guesses } = await learnIn(
      { ...files, 'package.json': '{"scripts":{"test":"vitest"}}' },
      plan,
    );
    expect(ids).toEqual(['build-the-cart', 'add-coupons', 'checkpoint-ensure-all-tests-pass']);
    expect(streams['build-the-cart'].owns).toEqual(['src/cart/cart.ts', 'tests/']);
    expect(streams['add-coupons']).toMatchObject({
      deps: ['build-the-cart'],
      owns: ['src/', 'tests/', 'package.json', 'package-lock.json'],
      plan: expect.stringContaining('3.1 Create the Coupon class'),
    });
    expect(streams[ids[2]]).toEqual({
      name: expect.any(String),
      deps: ['add-coupons'],
      verify: ['npm test'],
    });
    expect(guesses.map(({ path }) => path)).toEqual(['tests/', ...streams['add-coupons'].owns]);
  });

  test('a checkpoint is left out where the project has no test command', async () => {
    const { ids, notes } = await learnIn(files, plan);
    expect(ids).toHaveLength(2);
    expect(notes).toContain('Left out checkpoint-ensure-all-tests-pass');
  });
});

test('superpowers: the list of files counts, tasks run in order, and the closing check needs no model', async () => {
  const { streams, ids, guesses } = await learnIn(
    ['lib/index.js', 'lib/stack.js'],
    `# Queue Implementation Plan

> Use superpowers:executing-plans.

### Task 1: Stack
**Files:**
- Modify: \`lib/stack.js\`

- [x] **Step 1: Change it**

### Task 2: Queue
Depends on: Task 1

**Files:**
- Create: \`lib/queue.js\` (like \`lib/stack.js\`)
- Modify: \`lib/index.js:3-9,20\`
- Test: \`test/queue.test.js\`

- [ ] **Step 1: Run the test to see it fail**

Run: \`node test/queue.test.js --only push\`
Expected: FAIL with "push is not defined"

- [ ] **Step 2: Run the tests**

Run: \`node test/queue.test.js\`
Expected: PASS

- [ ] **Step 3: Commit**

\`\`\`bash
git add lib/queue.js CHANGELOG.md
git commit -m "Add a queue"
\`\`\`

### Task 3: Worker
**Files:**
- Create: \`lib/worker.js\`

### Task 4: Final verification
**Files:**
- Test: \`test/queue.test.js\`

Run: \`npm test\`

### Task 5: Open a pull request
Run: \`gh pr create\`
`,
  );
  expect(ids).toEqual(['queue', 'worker', 'final-verification']);
  expect(streams.queue).toMatchObject({
    owns: ['lib/queue.js', 'lib/index.js', 'test/queue.test.js', 'CHANGELOG.md'],
    reads: ['lib/stack.js'],
    verify: ['node test/queue.test.js'],
  });
  expect(streams.queue).not.toHaveProperty('deps');
  expect(streams.worker.deps).toEqual(['queue']);
  expect(streams['final-verification']).toEqual({
    name: 'Final verification',
    deps: ['worker'],
    verify: ['npm test'],
  });
  expect(guesses).toEqual([]);
});

describe('other plans', () => {
  test('only the phases become streams, and a closing section checks them', async () => {
    const { streams, ids } = await learnIn(
      [],
      '# Shop\n## Colours\nBlue.\n## 📋 Work\n### Phase 1: Cart ✅\nCreate a.ts\n### Phase 2: Tax\nCreate b.ts\n' +
        '### Phase 3: Mail\nCreate c.ts\n## Verification\n```sh\nnpm test\n```\n## Rollback\nRevert b.ts',
    );
    expect(ids).toEqual(['tax', 'mail', 'verification']);
    expect(streams.mail.deps).toEqual(['tax']);
    expect(streams.verification).toEqual({ name: 'Verification', deps: ['mail'], verify: ['npm test'] });
  });

  test('a later phase that is only mentioned, and packages to install, are no deps', async () => {
    const plan =
      '## Phase 1: Cart\nCreate a.ts. It is shown after Phase 2.\n\nInstall dependencies: zod\n## Phase 2: Tax\nCreate b.ts';
    const { streams, notes } = await learnIn([], plan);
    expect([streams.cart.deps, streams.tax.deps]).toEqual([undefined, ['cart']]);
    expect(notes).not.toContain('names no task');
  });

  test('a heading such as "Tasks" says where the tasks are', async () => {
    const { ids } = await learnIn(
      [],
      '# Shop\n## Why\n- Speed\n## Tasks\n- [x] Create a.ts\n- [ ] Create b.ts\n- [ ]',
    );
    expect(ids).toEqual(['create-b-ts']);
  });

  test.for([
    ['Needs Phase 1.', ['cart']],
    ['This builds on phase 2.', ['tax']],
    ['Start once Phases 1-2 are done.', ['cart', 'tax']],
    ['**Prerequisites:** Cart, Tax', ['cart', 'tax']],
    ['Requires the parser from Phase 1.', ['cart']],
    ['Blocked by the previous phase.', ['tax']],
    ['Depends on Phase 1, but not on Phase 2.', ['cart']],
    ['It needs Phase 2. It does not need Phase 1.', ['tax']],
    ['Dependencies: none', undefined],
  ])('"%s" gives %j', async ([words, deps]) => {
    const plan = `## Phase 1: Cart\nCreate a.ts\n## Phase 2: Tax\nCreate b.ts\n## Phase 3: Mail\n${words}\n\nCreate c.ts`;
    expect((await learnIn([], plan)).streams.mail.deps).toEqual(deps);
  });
});
