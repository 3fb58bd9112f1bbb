import { afterEach, expect, test, vi } from 'vitest';
import { ProgressBar } from '../../../src/cli/eval/progress-bar.js';

afterEach(() => {
  vi.useRealTimers();
  vi.unstubAllEnvs();
});

function play(isTTY, ci = '') {
  vi.useFakeTimers();
  vi.stubEnv('TERM', 'xterm');
  vi.stubEnv('CI', ci);
  const writes = [];
  using view = new ProgressBar({ isTTY, columns: 100, write: (text) => writes.push(text) });
  const finish = (trial, isReused) => view.show({ type: 'trial_finished', trial, isReused });
  view.show({ type: 'planned', trials: 10 });
  finish({ instanceId: 'a', repeat: 1, outcome: 'resolved' }, true);
  vi.advanceTimersByTime(600_000);
  view.show({ type: 'spent', costUsd: 1.5 });
  finish({ instanceId: 'b', repeat: 2, outcome: 'infrastructure', detail: 'no \u001b[2Jimage\nmore' }, false);
  return writes;
}

test('a terminal gets a bar, whose pace leaves out what had finished earlier', () => {
  expect(play(true).at(-2)).toContain(
    '\n[####----------------] 2/10  1 resolved  cost $1.50  about 1 h 20 min left',
  );
});

test('anything else gets plain lines', () => {
  expect(play(true, '1')).toEqual(play(false));
  expect(play(false)).toEqual([
    '[1/10] a: resolved (finished earlier)\n',
    '[2/10] b.repeat-2: infrastructure (no \\u001b[2Jimage)\n',
  ]);
});
