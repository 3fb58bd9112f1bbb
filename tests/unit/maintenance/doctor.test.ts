import { expect, test } from 'vitest';
import { Broker } from '../../../src/broker/broker.js';
import { checkKey } from '../../../src/maintenance/doctor.js';
import { parseManifest } from '../../../src/manifest/loader.js';
import { tempProject } from '../../support/temp-project.js';

test.each([
  [{}, {}, 'warning'],
  [{ sandbox: { modelGateway: true } }, {}, 'failed'],
  [{ checks: { review: 'always' } }, {}, 'failed'],
  [{ checks: { review: 'always' } }, { ANTHROPIC_API_KEY: 'key' }, 'ok'],
  [{ checks: { review: 'always', reviewModel: 'openai/gpt-5' } }, { ANTHROPIC_API_KEY: 'key' }, 'failed'],
])('the key check of a commands stream with %j, given %j', async (settings, env, status) => {
  using project = tempProject();
  const streams = { a: { owns: ['a'], commands: ['true'], ...settings } };
  const { manifest } = await parseManifest({ feature: 'f', streams }, { root: project.root });
  expect((await checkKey(new Broker(env), manifest)).status).toBe(status);
});
