import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';

const hashOf = (text) => createHash('sha256').update(text).digest('hex');

/** Text that does not compress, and is the same for the same seed. */
export const noise = (seed, lines) =>
  Array.from({ length: lines }, (_, line) => `${hashOf(`${seed} ${line}`)}\n`).join('');

/** The checkpoints of an agent, two a turn. Its conversation, its graph's state and its sorted list of files all grow. */
export function* checkpointsOf(
  turns,
  store = (content) => ({ size: content.length, hash: hashOf(content) }),
) {
  let messages = [{ role: 'user', text: 'Begin.' }];
  let artifact = [];
  let values = { notes: '', seen: {}, steps: [{ log: [] }] };
  for (let turn = 0; turn < turns; turn++) {
    const id = `call_${turn}`;
    const point = { messages, graph: { next: 'model', values, messages: messages.length }, artifact };
    const message = { role: 'assistant', text: '', toolCalls: [{ id, name: 'bash', input: { turn } }] };
    const usage = { input: turn, output: 1, cacheRead: 0, cacheWrite: 0 };
    yield point;
    yield { ...point, reply: { message, stop: 'tool_use', usage } };

    const results = [{ callId: id, output: noise(turn, 10), isError: false }];
    messages = [...messages, message, { role: 'tool', results }];
    values = {
      notes: values.notes + hashOf(id),
      seen: { ...values.seen, [id]: hashOf(id) },
      steps: [{ log: [...values.steps[0].log, hashOf(id)] }],
    };
    const changed = [hashOf(id), '0-first', 'z-last'];
    artifact = [
      ...artifact.filter(({ path }) => !changed.includes(path)),
      ...changed.map((path) => ({ path, before: null, after: { type: 'file', ...store(id) } })),
    ].sort((a, b) => (a.path < b.path ? -1 : 1));
  }
}

/** The bytes that this thread passes to `write` meanwhile. Linux only. */
export function bytesWrittenBy(work) {
  const count = () => Number(/^wchar: (\d+)/m.exec(readFileSync('/proc/thread-self/io', 'utf8'))[1]);
  const before = count();
  work();
  return count() - before;
}
