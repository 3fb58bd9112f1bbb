import { expect, test } from 'vitest';
import { JobLog } from '../../../src/server/job-store.js';
import { tempProject } from '../../support/temp-project.js';

test('a full log says so once, and still keeps costs and verdicts', () => {
  using folder = tempProject();
  const log = new JobLog(folder.path('events.jsonl'), 1000);
  const usage = { input: 5, output: 7, cacheRead: 0, cacheWrite: 0 };
  const reply = { message: { role: 'assistant', text: 'x'.repeat(5000), toolCalls: [] }, stop: 'end', usage };

  log.append([{ type: 'text_delta', text: 'x'.repeat(1000) }]);
  log.append([
    { type: 'text_delta', text: 'dropped' },
    { type: 'model_reply', reply, costUsd: 0.5 },
  ]);
  log.append([{ type: 'stage_finished', stage: 'build', outcome: 'passed' }]);

  expect(log.read(0).events).toMatchObject([
    { type: 'text_delta' },
    { type: 'notice', level: 'warning', message: expect.stringContaining('full') },
    { type: 'model_reply', costUsd: 0.5, reply: { usage, message: { text: '' } } },
    { type: 'stage_finished' },
  ]);
});
