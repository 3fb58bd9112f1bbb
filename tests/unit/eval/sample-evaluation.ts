import { evalResult } from '../../../src/eval/result.js';

export function sampleExperiment(overrides = {}) {
  return {
    version: '0.1.0',
    agent: { name: 'built-in', version: '0.1.0' },
    model: 'anthropic/m',
    prompt: { template: 'Fix: {{x}}', system: 'Be <good>.' },
    limits: { maxTurns: 250, allowedHosts: [], protectsTests: true },
    ...overrides,
  };
}

export const FOLDER = 'logs/orchex/r/m';

/** The files of an evaluation. Each trial is `[instanceId, outcome, further fields]`. */
export function evaluationFiles(list, heading = {}) {
  const files = {};
  const tokensUsed = { input: 5, output: 1, cacheRead: 0, cacheWrite: 0 };
  const trials = list.map(([instanceId, outcome, { repeat = 1, ...more } = {}]) => {
    const logs = `logs/run_evaluation/r${repeat}/m/${instanceId}`;
    const transcript = `transcripts/${instanceId}${repeat}.jsonl`;
    const message = { role: 'user', text: `Fix ${instanceId}${repeat}.` };
    files[`${FOLDER}/${transcript}`] = JSON.stringify({ type: 'message', message });
    const names = { empty_patch: [], patch_failed: ['patch.diff'] }[outcome];
    for (const name of names ?? ['patch.diff', 'report.json', 'test_output.txt', 'grade.json'])
      files[`${logs}/${name}`] = `${name} of ${instanceId}${repeat}`;
    return {
      instanceId,
      outcome,
      repeat,
      logs,
      agent: { turns: 1, tokensUsed, costUsd: 1, transcript },
      ...more,
    };
  });
  const whole = {
    runId: 'r',
    model: 'anthropic/m',
    dataset: 'verified',
    split: 'test',
    repeats: 1,
    ...heading,
  };
  files[`${FOLDER}/result.json`] = JSON.stringify(
    evalResult({ experiment: sampleExperiment(), ...whole }, trials, false),
  );
  return files;
}
