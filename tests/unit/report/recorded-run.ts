import { ProjectStore } from '../../../src/store/project.js';
import { RunRecord } from '../../../src/store/run-record.js';

const HOSTILE =
  `</pre></title></svg>"'><script>document.title='ran'</script><img src=probe.png onerror="document.title='ran'">` +
  `<link rel=stylesheet href=probe.css>]]>&amp;\0\x1b[2J\uffff\ud800 \`\`\` | ${'W'.repeat(300)}`;

export const REPLY = {
  message: {
    role: 'assistant',
    text: HOSTILE,
    toolCalls: [{ id: 'a', name: HOSTILE, input: { [HOSTILE]: HOSTILE } }],
  },
  stop: 'end',
  usage: { input: 10, output: 5, cacheRead: 0, cacheWrite: 0 },
};

/** A chain of streams with hostile text in every field. The last one fails. */
export function recordedRun(root, { count = 3, output = HOSTILE } = {}) {
  const store = new ProjectStore(root);
  const ids = Array.from({ length: count }, (_, index) => `stream-${index}`);
  const streams = ids.map((id, index) => ({
    id,
    name: HOSTILE,
    deps: index ? [ids[index - 1]] : [],
    owns: [],
    optional: false,
  }));
  let time = 0;
  using record = new RunRecord(store, {
    type: 'run_started',
    runId: '20260101-000000000-abcd',
    feature: HOSTILE,
    owner: '',
    streams,
    time,
  });
  for (const id of ids) {
    const failure = id === ids.at(-1) ? { category: 'test', message: HOSTILE } : undefined;
    const events = [
      { type: 'stream_started', earlierAttempts: 0 },
      { type: 'attempt_started', attempt: 1 },
      { type: 'phase', phase: 'work' },
      { type: 'model_reply', model: 'model', reply: REPLY, costUsd: 0.25 },
      { type: 'write_refused', path: HOSTILE },
      { type: 'discarded', phase: 'work', paths: [HOSTILE] },
      { type: 'connection', host: HOSTILE, port: 443, allowed: false, reason: HOSTILE },
      { type: 'notice', level: 'warning', message: HOSTILE },
      { type: 'phase', phase: 'verify' },
      {
        type: 'command_finished',
        phase: 'verify',
        command: HOSTILE,
        output,
        exitCode: failure ? 1 : 0,
        durationMs: 5,
      },
      { type: 'attempt_finished', artifact: [], summary: HOSTILE, failure },
      { type: 'stream_finished', status: failure ? 'failed' : 'complete', failure },
    ];
    for (const event of events) record.add({ ...event, streamId: id, attemptId: id, time: (time += 100) });
    record.savePatch(
      id,
      Buffer.concat([Buffer.from(`@@ -1 +1 @@\n-old\n+${HOSTILE}`), Buffer.from([0xff, 0xfe])]),
    );
  }
  record.add({ type: 'run_finished', status: 'failed', time });
  return { store, run: record.summary };
}
