import { expect, test } from 'vitest';
import { parseManifest } from '../../../src/manifest/loader.js';
import { tempProject } from '../../support/temp-project.js';

async function streamsOf(yaml) {
  using project = tempProject();
  return (await parseManifest(yaml, { root: project.root })).manifest.streams;
}

test("checks and approval take a word or a map, and a stream's replace the manifest's", async () => {
  const [agent, script, own] = await streamsOf(`
checks: auto
approval: always
streams:
  agent: { plan: Do it. }
  script: { commands: make }
  own: { plan: Do it., checks: { lint: false, test: make test, review: true }, approval: { lines: 5 } }
`);
  expect(agent).toMatchObject({
    checks: { lint: 'auto', review: 'auto' },
    approval: { diff: true, plan: false },
  });
  expect(script.checks).toMatchObject({ lint: 'auto', review: 'off', consensus: 'off' });
  expect(own).toMatchObject({
    checks: { compile: 'auto', lint: [], test: ['make test'], review: 'on' },
    approval: { diff: false, lines: 5 },
  });
});

test("a stream's provider/model overrides the manifest's provider, unless that is self-hosted", async () => {
  const providerUnder = async (top) =>
    (await streamsOf(`{ provider: ${top}, streams: { a: { model: openai/gpt } } }`))[0].provider;
  expect([
    await providerUnder('anthropic'),
    await providerUnder('compatible'),
    await providerUnder('Ollama'),
  ]).toEqual([undefined, 'compatible', 'Ollama']);
});

test('no spelling of true or false is taken for the command of a stage', async () => {
  const [{ checks }] = await streamsOf(
    'streams: { a: { plan: x, checks: { compile: yes, lint: No, test: False, review: YES, consensus: never } } }',
  );
  expect(checks).toMatchObject({ compile: 'auto', lint: [], test: [], review: 'on', consensus: 'off' });
});
