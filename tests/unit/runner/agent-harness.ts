import { spawnSync } from 'node:child_process';
import { ownershipOf } from '../../../src/protocol/ownership.js';
import { BUILT_IN_TOOLS, runAgentTask } from '../../../src/runner/agent/task.js';
import { runToolCalls } from '../../../src/runner/tools/execution.js';
import { scriptedModel } from '../../../src/testing/index.js';
import { tempProject } from '../../support/temp-project.js';

export const reply = (text, calls = [], stop = calls.length > 0 ? 'tool_use' : 'end') => ({
  message: {
    role: 'assistant',
    text,
    toolCalls: calls.map(([name, input], index) => ({ id: `call-${index}`, name, input })),
  },
  stop,
  usage: { input: 1, output: 1, cacheRead: 0, cacheWrite: 0 },
});

/** A temporary workspace with a real shell and a scripted model. */
export function agentHarness(files = {}, { owns = ['src/'], spawn = {} } = {}) {
  const project = tempProject(files);
  const activities = [];
  const requests = [];
  const environment = {
    root: project.root,
    ownership: ownershipOf(owns),
    isIgnored: (path) => path.split('/').includes('node_modules'),
    report: (activity) => activities.push(activity),
    async shell(command, { timeoutMs }) {
      const { status, signal, stdout, stderr, error } = spawnSync('/bin/sh', ['-c', command], {
        cwd: project.root,
        timeout: timeoutMs,
        ...spawn,
      });
      const timedOut = error?.code === 'ETIMEDOUT';
      return {
        exitCode: status ?? 143,
        signal: signal ?? undefined,
        stdout,
        stderr,
        timedOut,
        durationMs: 0,
      };
    },
  };
  return {
    ...project,
    environment,
    requests,
    refused: () => activities.filter(({ type }) => type === 'write_refused').map(({ path }) => path),
    async call(name, input) {
      return (await runToolCalls([{ id: 'call', name, input }], BUILT_IN_TOOLS, { environment, owns }))[0];
    },
    /** The last reply repeats for ever. */
    run(replies, task = {}) {
      const callModel = scriptedModel(
        (request) => replies[requests.push(structuredClone(request)) - 1] ?? replies.at(-1),
      );
      const defaults = {
        streamId: 's',
        plan: 'Do it.',
        reads: [],
        verify: [],
        dependencies: [],
      };
      return runAgentTask({ ...defaults, owns, ...task }, { ...environment, callModel });
    },
  };
}
