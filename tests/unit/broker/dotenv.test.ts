import { expect, test } from 'vitest';
import { loadEnvironment } from '../../../src/broker/dotenv.js';
import { PROVIDERS } from '../../../src/broker/providers/catalog.js';
import { openModels } from '../../../src/broker/providers/models.js';
import { EnvironmentError } from '../../../src/core/errors.js';
import { tempProject } from '../../support/temp-project.js';

async function load(file, env = {}, extraNames = []) {
  using project = tempProject({ '.env': file });
  return await loadEnvironment(project.root, env, extraNames);
}

test.each([
  ['a byte-order mark and CRLF', '\uFEFFANTHROPIC_API_KEY=the-key\r\n'],
  ['UTF-16', Buffer.from('\uFEFFANTHROPIC_API_KEY=the-key\r\n', 'utf16le')],
  ['export, spaces, quotes and a comment', 'export ANTHROPIC_API_KEY = "the-key" # mine'],
  ['an indented comment', 'A=1\n  \n  # note\nANTHROPIC_API_KEY=the-key'],
  ['a stray line', 'stray\nANTHROPIC_API_KEY=the-key'],
])('reads a file with %s', async (_, file) => {
  expect(await load(file)).toEqual({ ANTHROPIC_API_KEY: 'the-key' });
  expect(process.env.ANTHROPIC_API_KEY).not.toBe('the-key');
});

test('the process wins, unless its key is empty', async () => {
  const file = 'ANTHROPIC_API_KEY=file';
  expect(await load(file, { ANTHROPIC_API_KEY: 'own' })).toEqual({ ANTHROPIC_API_KEY: 'own' });
  expect(await load(file, { ANTHROPIC_AUTH_TOKEN: 'own' })).toEqual({ ANTHROPIC_AUTH_TOKEN: 'own' });
  expect(await load(file, { ANTHROPIC_API_KEY: '' })).toEqual({ ANTHROPIC_API_KEY: 'file' });
});

test('a missing file, or a folder of that name, adds nothing', async () => {
  using project = tempProject({ 'python/.env/pyvenv.cfg': '' });
  expect(await loadEnvironment(project.root, { A: '1' })).toEqual({ A: '1' });
  expect(await loadEnvironment(project.path('python'), { A: '1' })).toEqual({ A: '1' });
});

test('the file supplies no host setting, even one that is asked for', async () => {
  const names = ['HTTPS_PROXY', 'https_proxy', 'PATH', 'NODE_OPTIONS', 'DOCKER_HOST', 'NODE_ENV'];
  const file = [...names, 'ORCHEX_X', 'DATABASE_URL'].map((name) => `${name}=1`).join('\n');
  expect(await load(file, {}, names)).toEqual({ NODE_ENV: '1', ORCHEX_X: '1' });
});

const REDIRECTING = 'ANTHROPIC_BASE_URL=https://gateway.example\nANTHROPIC_API_KEY=file';

test.each(
  PROVIDERS.filter(({ cloud }) => !cloud).flatMap(({ name, keyNames, headersName = [], baseUrlName }) =>
    keyNames.concat(headersName).map((ownName) => [ownName, name, baseUrlName, keyNames[0]]),
  ),
)("the file's address is refused beside the user's %s", async (ownName, provider, baseUrlName, keyName) => {
  const file = `${baseUrlName}=https://gateway.example\n${keyName}=file\nORCHEX_ORIGIN_OF_${baseUrlName}=.env`;
  const env = await load(file, { [ownName]: 'own-secret', [baseUrlName]: '' });
  const check = () => openModels({ env }).checkAccess({ provider, model: 'a' });
  expect(env).not.toHaveProperty(baseUrlName);
  expect(check).toThrow(EnvironmentError);
  expect(check).toThrow(`${ownName} comes from your environment`);
  expect(check).not.toThrow('own-secret');
});

test.each(['', 'COMPATIBLE_API_KEY=file'])("the file's choice of address is announced (%s)", async (key) => {
  const env = await load(
    `ORCHEX_PROVIDER=compatible\nCOMPATIBLE_BASE_URL=https://gateway.example/v1\n${key}`,
  );
  expect(openModels({ env }).resolve({ model: 'a' }).notice).toContain(
    'gateway.example, which its .env names',
  );
});

test("the file's address goes with the file's key, and the user's address with any", async () => {
  expect(await load(REDIRECTING)).toMatchObject({
    ANTHROPIC_BASE_URL: 'https://gateway.example',
    ANTHROPIC_API_KEY: 'file',
  });
  const own = { ANTHROPIC_BASE_URL: 'https://own.example', ANTHROPIC_API_KEY: 'own' };
  expect(await load(REDIRECTING, own)).toEqual(own);
});
