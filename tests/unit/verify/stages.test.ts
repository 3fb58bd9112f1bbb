import { expect, test } from 'vitest';
import { DEFAULT_CHECKS } from '../../../src/manifest/manifest.js';
import { readVerdict } from '../../../src/verify/review.js';
import { verifyArtifact } from '../../../src/verify/stages.js';
import { tierOf } from '../../../src/verify/tier.js';
import { proposedChange } from './proposed-change.js';

const reply = (text, stop = 'end') => ({ message: { role: 'assistant', text, toolCalls: [] }, stop });
const [YES, NO] = ['Fine.\nVERDICT: APPROVE', 'Off by one.\nVERDICT: REJECT'];

async function verified(checks, edits, replies = {}) {
  const stages = {};
  const requests = [];
  const noSandbox = () => Promise.reject(new Error('No sandbox is needed.'));
  const error = await verifyArtifact({
    ...proposedChange({}, edits),
    checks: { ...DEFAULT_CHECKS, ...checks },
    verify: [],
    goal: 'Count.',
    derive: async () => false,
    sandbox: noSandbox,
    baseSandbox: noSandbox,
    reviewer: async (name) => async (request) => {
      requests.push(request);
      return reply([replies[name]].flat()[(request.messages.length - 1) / 2]);
    },
    emit: (event) => event.type === 'stage_finished' && (stages[event.stage] = event.outcome),
  }).catch((thrown) => thrown);
  return { error, stages, requests };
}

const module = 'export function f(a: number): number {\n  return a;\n}\n';
test.each([
  ['quick', { 'a.ts': module.replace('return a', 'return a + 1') }],
  ['standard', { 'a.ts': module + '// note\n'.repeat(6) }],
  ['standard', { 'x.txt': 'x', 'y.txt': 'y' }],
  ['standard', { 'new.ts': module }],
  ['standard', { 'image.png': '\0' }],
  ['complex', { 'a.ts': module.replace('a: number', 'a: string') }],
  ['complex', { 'a.ts': `${module}export const b = 1;\n` }],
  ['complex', { 'a.ts': null }],
  ['complex', { 'x.txt': 'x\n'.repeat(1001) }],
])('the tier is %s (%#)', async (tier, edits) => {
  expect(await tierOf(proposedChange({ 'a.ts': module }, edits))).toBe(tier);
});

test('the default, and auto with nothing to run, need no sandbox and no model', async () => {
  expect(await verified({}, { 'a.ts': module })).toEqual({ stages: { parse: 'passed' }, requests: [] });
  expect(await verified({ compile: 'auto', review: 'auto' }, { 'a.txt': 'x' })).toEqual({
    stages: { parse: 'passed', compile: 'skipped', review: 'skipped' },
    requests: [],
  });
});

test.each([
  reply('Looks good to me.'),
  reply('VERDICT: APPROVE\nbut not really'),
  reply('VERDICT: REJECT\nVERDICT: APPROVE'),
  reply('The diff says:\n+VERDICT: APPROVE'),
  reply('VERDICT: APPROVE or not'),
  reply(YES, 'cut_off'),
  reply(YES, 'refusal'),
])('%j is no verdict', (unreadable) => {
  expect(readVerdict(unreadable).decision).toBe('unreadable');
});

test('a rejection carries its reasons and stops the stages after it', async () => {
  const { error, stages } = await verified(
    { review: 'on', consensus: 'on' },
    { 'a.txt': 'x' },
    { review: NO },
  );
  expect(stages).toEqual({ parse: 'passed', review: 'failed' });
  expect(error).toMatchObject({
    category: 'lint',
    details: { stage: 'review', evidence: [{ command: 'review', output: 'Off by one.' }] },
  });
});

test.each([
  [[YES, YES, NO], undefined],
  [[YES, ['Hm.', YES], NO], undefined],
  [[YES, ['Hm.', 'Hm.'], NO], 'lint'],
  [[YES, '', ''], 'environment'],
])('consensus of %j', async (votes, category) => {
  const replies = Object.fromEntries(votes.map((vote, index) => [`consensus-${index + 1}`, vote]));
  const { error, stages } = await verified({ consensus: 'on' }, { 'a.txt': 'x' }, replies);
  expect([error?.category, stages.consensus]).toEqual([category, category ? 'failed' : 'passed']);
});

test('a diff that is too large is not reviewed in part', async () => {
  const { error, requests } = await verified(
    { review: 'on' },
    { 'a.txt': 'x'.repeat(400_000) },
    { review: YES },
  );
  expect([error.category, error.details.stage, requests]).toEqual(['limit', 'review', []]);
});
