import { expect, test } from 'vitest';
import { streamsFromPlan } from '../../src/authoring/learned-manifest.js';
import { tempProject } from '../support/temp-project.js';

test('a plan that would take hours to read is refused', async () => {
  using project = tempProject();
  const files = (task) => Array.from({ length: 30_000 }, (_, index) => `add ${task}${index}.ts`).join('\n');
  const plan = `## Task 1\n${files('a')}\n\n## Task 2\n${files('b')}`;
  await expect(streamsFromPlan(plan, project.root)).rejects.toThrow('too intricate to read');
});
