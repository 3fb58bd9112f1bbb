import { expect, test } from 'vitest';
import { admitManifest } from '../../../src/mcp/admission.js';
import { DEFAULT_POLICY } from '../../../src/server/policy.js';
import { tempProject } from '../../support/temp-project.js';

const GIB = 1024 ** 3;

test('lowers what is above the policy, and keeps what is below it', async () => {
  using project = tempProject({});
  const text = JSON.stringify({
    execution: { concurrency: 50 },
    budget: { maxCostUsd: 100 },
    streams: {
      greedy: {
        commands: ['true'],
        timeoutMs: 9_000_000,
        budget: { maxTurns: 5000 },
        sandbox: { cpus: 64, memory: '64g', pids: 100_000, disk: '500g' },
      },
      modest: { commands: ['true'], timeoutMs: 1000, budget: { maxTurns: 3 }, sandbox: { memory: '1g' } },
    },
  });
  const policy = { ...DEFAULT_POLICY, budget: { maxTurns: 200, maxCostUsd: 2 } };
  const { manifest } = await admitManifest(text, { root: project.root, policy, policyPath: 'policy.yaml' });
  expect(manifest).toMatchObject({
    execution: { concurrency: 8 },
    budget: { maxCostUsd: 2 },
    streams: [
      {
        timeoutMs: 1_800_000,
        budget: { maxTurns: 200, maxCostUsd: 2 },
        sandbox: { cpus: 2, memoryBytes: 4 * GIB, pids: 1024, diskBytes: 10 * GIB },
        approval: { paths: ['**/.gitignore', 'policy.yaml'] },
      },
      { timeoutMs: 1000, budget: { maxTurns: 3 }, sandbox: { memoryBytes: GIB } },
    ],
  });
});
