import { expect, test } from 'vitest';
import { stringify } from 'yaml';
import { Broker } from '../../../src/broker/broker.js';
import { parseManifest } from '../../../src/manifest/loader.js';
import { OUTSIDE_AGENTS } from '../../../src/protocol/outside-agents/catalog.js';
import { unknownSettings } from '../../../src/remote/later-settings.js';
import { DEFAULT_POLICY, policyRefusals } from '../../../src/server/policy.js';
import { tempProject } from '../../support/temp-project.js';

const KEYS = { ANTHROPIC_API_KEY: 'a', OPENAI_API_KEY: 'b', GEMINI_API_KEY: 'c' };

async function streamOf(own, top = {}) {
  using project = tempProject({ 'graph.mjs': '' });
  const streams = { s: { plan: 'Do it.', ...own } };
  return (await parseManifest(stringify({ ...top, streams }), { root: project.root })).manifest.streams[0];
}

test.each([
  [{ agent: 'codex' }, {}, { program: { name: 'codex', version: OUTSIDE_AGENTS.codex.version } }],
  [{}, { agent: 'gemini@0.70.1' }, { program: { name: 'gemini', version: '0.70.1' } }],
  [{ agent: 'built-in' }, { agent: 'codex' }, {}],
  [{ agent: './graph.mjs' }, { agent: 'codex' }, { agent: 'graph.mjs' }],
  [{}, { agent: 'graph.mjs' }, { agent: 'graph.mjs' }],
  [{ plan: undefined, commands: ['true'] }, { agent: 'codex' }, {}],
])('%j under %j is carried out by %j', async (own, top, expected) => {
  const { agent, program } = await streamOf(own, top);
  expect({ agent, program }).toEqual(expected);
});

test.each([
  [{ agent: 'Claude Code' }, {}, 'Did you mean "claude-code"?'],
  [{ agent: 'codex.' }, {}, 'Did you mean "codex"?'],
  [{ agent: 'ｃodex' }, {}, 'Did you mean "codex"?'],
  [{ agent: 'codex@latest' }, {}, 'one exact version'],
  [{ agent: 'codex@1.0.0; reboot' }, {}, 'one exact version'],
  [{ agent: 'codex', tools: { use: ['bash'] } }, {}, 'brings its own'],
  [{ effort: 'extreme' }, {}, 'xhigh'],
  [{}, { prices: { 'claude-opus-5-6': { input: 5, output: 25 } } }, 'a model with its provider'],
  [{}, { prices: { 'anthropic/m': { input: 5 } } }, 'both "input" and "output"'],
])('%j under %j is refused', async (own, top, message) => {
  await expect(streamOf(own, top)).rejects.toThrow(message);
});

test.each([
  [{ agent: 'codex' }, {}, 'openai/gpt-5.6-terra'],
  [{ agent: 'gemini' }, { model: 'claude-opus-5' }, 'gemini/gemini-3.5-flash'],
  [{ agent: 'claude-code' }, { model: 'claude-opus-5' }, 'anthropic/claude-opus-5'],
  [{ agent: 'opencode' }, { model: 'gpt-5' }, 'openai/gpt-5'],
  [{ agent: 'codex', model: 'my-deployment' }, {}, 'openai/my-deployment'],
])('%j under %j calls %s', async (own, top, expected) => {
  const [{ provider, model }] = await new Broker(KEYS).checkModels(await streamOf(own, top));
  expect(`${provider}/${model}`).toBe(expected);
});

test('a model that the agent cannot call, a replay and a missing price stop the run, and the remedies work', async () => {
  const check = async (own, top, options) => new Broker(KEYS, options).checkModels(await streamOf(own, top));
  await expect(check({ agent: 'codex', model: 'claude-opus-5' })).rejects.toThrow('`agent: opencode`');
  await check({ agent: 'opencode', model: 'claude-opus-5' });

  using recorded = tempProject({ 'transcripts/s.jsonl': '' });
  await expect(check({ agent: 'codex' }, {}, { replay: recorded.root })).rejects.toThrow('sets agent: codex');

  const limited = { model: 'openai/unlisted', budget: { maxCostUsd: 1 } };
  await expect(check(limited)).rejects.toThrow('`prices`');
  await check(limited, { prices: { 'openai/unlisted': { input: 1, output: 2 } } });
});

test('a server must know and grant the agent, its version and the prices', async () => {
  const refusals = (stream, policy) => policyRefusals(stream, { ...DEFAULT_POLICY, ...policy }).join();
  const [tested, pinned] = [await streamOf({ agent: 'codex' }), await streamOf({ agent: 'codex@0.1.0' })];
  expect(refusals(tested)).toContain('policy key "agents"');
  expect(refusals(tested, { agents: ['codex'] })).toBe('');
  expect(refusals(pinned, { agents: ['codex'] })).toContain('agent codex@0.1.0 is not granted');
  expect(refusals(pinned, { agents: ['codex@*'] })).toBe('');

  const priced = await streamOf(
    { agent: 'codex', effort: 'low' },
    { prices: { 'openai/m': { input: 0, output: 0 } } },
  );
  expect(refusals(priced, { agents: ['*'] })).toBe('prices is not granted (policy key "prices")');
  expect(refusals(priced, { agents: ['*'], prices: true })).toBe('');
  expect(unknownSettings({ stream: priced }, [])).toEqual(['effort', 'prices', 'outside agents']);
});
