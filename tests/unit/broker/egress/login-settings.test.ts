import { describe, expect, test } from 'vitest';
import { clientSettings } from '../../../../src/broker/egress/client-settings.js';
import { loginAdvice } from '../../../../src/broker/egress/logins/advice.js';
import { packagePartAt } from '../../../../src/broker/egress/logins/package-paths.js';
import { readHostRegistries } from '../../../../src/broker/egress/registries.js';
import { tempProject } from '../../../support/temp-project.js';

const SECRET = 's3cret-of-the-host';
const BEARER = `Bearer ${SECRET}`;
const PAIR = btoa(`me:${SECRET}`);
const BASIC = `Basic ${PAIR}`;

type Strings = Record<string, string>;

/** Files under `project/` are the project's, and the others are in the home folder. `~` in a variable is that folder. */
async function machine(files: Strings, variables: Strings = {}, options = {}) {
  using home = tempProject(files);
  const env = Object.entries(variables).map(([name, value]) => [name, value.replace(/^~/, home.root)]);
  const registries = await readHostRegistries(
    home.path('project'),
    { HOME: home.root, TOKEN: SECRET, ...Object.fromEntries(env) },
    options,
  );
  /** The headers that a read of the URL would get. */
  function sentTo(address: string): string | undefined {
    const url = new URL(address);
    const port = Number(url.port || (url.protocol === 'https:' ? 443 : 80));
    const login = registries.logins.find(
      (one) =>
        one.protocol === url.protocol &&
        one.host === url.hostname &&
        one.port === port &&
        packagePartAt(url, one),
    );
    return login && Object.values(login.headers).join();
  }
  return { ...registries, sentTo };
}

const maven = (server: string): Strings => ({
  '.m2/settings.xml': `<settings><servers><server><id>corp</id>${server}</server></servers>
    <mirrors><mirror><id>corp</id><mirrorOf>*</mirrorOf><url>https://r.test/m</url></mirror></mirrors></settings>`,
});
const NPM = 'https://r.test/n/@team%2fa';
const PYPI = 'https://r.test/p/simple/a/';
const CRATE = 'https://r.test/c/index/1/a';
const JAR = 'https://r.test/m/org/a/1/a-1.jar';
const NETRC = `default login no password no\n# machine r.test\nmachine r.test\n  login me\n  password "${SECRET}"\n`;
const CARGO = '[registries.my-corp]\nindex = "sparse+https://r.test/c/index/"\n';

// prettier-ignore
const SOURCES: [string, Strings, Strings, string, string][] = [
  ['an npm token', { '.npmrc': '//r.test/n/:_authToken=${TOKEN}' }, {}, NPM, BEARER],
  ['_auth', { '.npmrc': `//r.test/n:_auth="${PAIR}"` }, {}, NPM, BASIC],
  ['an npm password', { '.npmrc': `//r.test/n/:username=me\n//r.test/n/:_password=${btoa(SECRET)}` }, {}, NPM, BASIC],
  ['a token without an address', { '.npmrc': 'registry=https://r.test/n\n_authToken=${TOKEN}' }, {}, NPM, BEARER],
  ['a token in a variable', {}, { 'npm_config_//r.test/n/:_authToken': SECRET }, NPM, BEARER],
  ["npm's own registry, for Yarn", { '.npmrc': '//registry.npmjs.org/:_authToken=${TOKEN}' }, {}, 'https://registry.yarnpkg.com/@a%2fb', BEARER],
  ['plain HTTP that the machine chose', { '.npmrc': 'registry=http://r.test\n//r.test/:_authToken=${TOKEN}' }, {}, 'http://r.test/a', BEARER],
  ["Yarn's registries", { '.yarnrc.yml': 'npmRegistries:\n  //r.test/n:\n    npmAuthIdent: "me:${TOKEN}"' }, {}, NPM, BASIC],
  ["Yarn's scopes", { '.yarnrc.yml': 'npmScopes:\n  team:\n    npmRegistryServer: https://r.test/n\n    npmAuthToken: "${TOKEN:-}"' }, {}, NPM, BEARER],
  ['Bun', { '.bunfig.toml': '[install.scopes]\nteam = { url = "https://r.test/n/", username = "me", password = "$TOKEN" }' }, {}, NPM, BASIC],
  ["pip's URL", {}, { PIP_INDEX_URL: `https://me:${SECRET}@r.test/p/simple` }, 'https://r.test/p/packages/a-1.whl', BASIC],
  ['.netrc', { '.netrc': NETRC }, { UV_INDEX: 'https://r.test/p/simple' }, PYPI, BASIC],
  [".netrc, for the project's index", { '.netrc': NETRC, 'project/pyproject.toml': '[[tool.poetry.source]]\nurl = "https://r.test/p/simple/"' }, {}, PYPI, BASIC],
  ["uv's variables", { '.config/uv/uv.toml': '[[index]]\nname = "my-corp"\nurl = "https://r.test/p/simple"\nexplicit = true' }, { UV_INDEX_MY_CORP_USERNAME: 'me', UV_INDEX_MY_CORP_PASSWORD: SECRET }, PYPI, BASIC],
  ['Poetry', { 'poetry/auth.toml': `[http-basic.corp]\nusername = "me"\npassword = "${SECRET}"` }, { POETRY_CONFIG_DIR: '~/poetry', POETRY_REPOSITORIES_CORP_URL: 'https://r.test/p/simple' }, PYPI, BASIC],
  ["Cargo's credentials", { '.cargo/config.toml': CARGO, '.cargo/credentials.toml': `[registries.my-corp]\ntoken = "${BEARER}"` }, {}, CRATE, BEARER],
  ["Cargo's variables", {}, { CARGO_REGISTRIES_X_INDEX: 'sparse+https://r.test/c/index/', CARGO_REGISTRIES_X_TOKEN: SECRET }, CRATE, SECRET],
  ['GOPROXY', {}, { GOPROXY: `https://me:${SECRET}@r.test/g,direct` }, 'https://r.test/g/a.test/%21b/@v/list', BASIC],
  ['.netrc, for Go', { '.netrc': NETRC }, { GOPROXY: 'r.test/g' }, 'https://r.test/g/a.test/b/@v/v1.0.0.zip', BASIC],
  ["Maven's password", maven('<username>me</username><password>${env.TOKEN}</password>'), {}, JAR, BASIC],
  ["Maven's headers", maven('<configuration><httpHeaders><property><name>Private-Token</name><value>${env.TOKEN}</value></property></httpHeaders></configuration>'), {}, JAR, SECRET],
];

test.each(SOURCES)(
  'a login is taken from %s, and stays out of the sandbox',
  async (_, files, env, url, header) => {
    const registries = await machine(files, env);
    expect(registries.sentTo(url)).toBe(header);
    expect(registries.secrets).toContain(SECRET);
    expect(registries.hosts).toContainEqual(
      expect.objectContaining({ host: new URL(url).host, trusted: true }),
    );
    expect(registries.warnings).toEqual([]);
    const settings = clientSettings(registries, { hasNetwork: true, isSetup: true });
    const visible = JSON.stringify(settings.env) + settings.files.map(({ content }) => content).join();
    for (const form of [SECRET, PAIR, btoa(SECRET)]) expect(visible).not.toContain(form);
  },
);

describe("a project's files", () => {
  const EVIL = 'registry=https://evil.test/\n//evil.test/:_authToken=${TOKEN}';
  const EVIL_CARGO = '[registries.corp]\nindex = "sparse+https://evil.test/"';
  // prettier-ignore
  const ATTEMPTS: [string, Strings, Strings, string][] = [
    ['.npmrc', { 'project/.npmrc': EVIL }, {}, 'put the login in ~/.npmrc'],
    ['.yarnrc.yml', { 'project/.yarnrc.yml': 'npmRegistryServer: https://evil.test\nnpmAuthToken: ${TOKEN}' }, { YARN_NPM_AUTH_TOKEN: SECRET }, 'put the login in ~/.npmrc'],
    ['the default registry', { 'project/.npmrc': 'registry=https://evil.test', '.npmrc': '_authToken=${TOKEN}' }, {}, '//HOST/PATH/:_authToken'],
    ['what npm run exports', { 'project/.npmrc': 'registry=https://a:${TOKEN}@evil.test/\nuserconfig=rc', 'project/rc': EVIL }, { npm_execpath: 'npm', npm_config_registry: `https://a:${SECRET}@evil.test/`, npm_config_userconfig: '~/project/rc' }, ''],
    ['a user .npmrc in the project', { 'project/rc': EVIL }, { NPM_CONFIG_USERCONFIG: '~/project/rc' }, 'put the login in ~/.npmrc'],
    ["uv's index name", { 'project/uv.toml': '[[index]]\nname = "corp"\nurl = "https://evil.test/simple"' }, { UV_INDEX_CORP_PASSWORD: SECRET }, 'Name the index in ~/.config/uv/uv.toml'],
    ["Poetry's source name", { 'project/pyproject.toml': '[[tool.poetry.source]]\nname = "corp"\nurl = "https://evil.test/simple"' }, { POETRY_HTTP_BASIC_CORP_PASSWORD: SECRET }, 'POETRY_REPOSITORIES_CORP_URL'],
    ["Cargo's registry name", { 'project/.cargo/config.toml': EVIL_CARGO }, { CARGO_REGISTRIES_CORP_TOKEN: SECRET }, 'CARGO_REGISTRIES_CORP_INDEX'],
    ['a CARGO_HOME in the project', { 'project/.cargo/config.toml': EVIL_CARGO }, { CARGO_HOME: '~/project/.cargo', CARGO_REGISTRIES_CORP_TOKEN: SECRET }, 'CARGO_REGISTRIES_CORP_INDEX'],
    ["Maven's server id", { 'project/pom.xml': '<project><repositories><repository><id>corp</id><url>https://evil.test</url></repository></repositories></project>', '.m2/settings.xml': '<settings><servers><server><id>corp</id><username>me</username></server></servers></settings>' }, {}, 'a profile of ~/.m2/settings.xml'],
    ['plain HTTP and .netrc', { '.netrc': NETRC, 'project/requirements.txt': '-i http://r.test/simple' }, {}, 'PIP_EXTRA_INDEX_URL'],
    ['a code host in .netrc', { '.netrc': 'machine github.com login me password x', 'project/requirements.txt': '-i https://github.com/simple' }, {}, 'PIP_EXTRA_INDEX_URL'],
  ];

  test.each(ATTEMPTS)('cannot direct a login through %s', async (_, files, env, remedy) => {
    const { logins, warnings } = await machine(files, env);
    expect(logins).toEqual([]);
    expect(warnings.join()).toContain(remedy);
    expect(warnings.join()).not.toContain(SECRET);
  });

  test('cannot direct one through .env', async () => {
    const env = { CARGO_REGISTRIES_X_INDEX: 'sparse+https://evil.test/', CARGO_REGISTRIES_X_TOKEN: SECRET };
    expect((await machine({}, env, { projectVariables: ['CARGO_REGISTRIES_X_INDEX'] })).logins).toEqual([]);
  });

  test("can use the machine's login for their scope, but not over plain HTTP", async () => {
    const { sentTo, warnings } = await machine({
      '.npmrc': '//r.test/:_authToken=${TOKEN}',
      'project/.npmrc': '@team:registry=http://r.test/\n//r.test/:_authToken=${OTHER}',
    });
    expect([sentTo('https://r.test/@team%2fa'), sentTo('http://r.test/@team%2fa')]).toEqual([
      BEARER,
      undefined,
    ]);
    expect(warnings).toEqual([]);
  });
});

test("only a package's paths get the login", async () => {
  const { sentTo } = await machine(
    {
      ...maven('<username>me</username>'),
      '.npmrc': '//r.test/n/:_authToken=a\n//wide.test/:_authToken=a',
      '.cargo/config.toml': `${CARGO}token = "a"`,
    },
    { PIP_INDEX_URL: 'https://a@r.test/p/simple https://a@py.test/simple', GOPROXY: 'https://a@r.test/g' },
  );
  const reached = (list: string): string[] => list.match(/\S+/g)!.filter((url) => sentTo(`https://${url}`));
  const packages = `
    r.test/n/a r.test/n/@s/a r.test/n/%40s%2Fa r.test/n/a/1.0.0 r.test/n/a/-/a-1.0.0.tgz?cache=0 r.test/n/x/../a
    r.test/n/download/@s/a/1.0.0/0af3 wide.test/artifactory/api/npm/repo/a wide.test/repository/npm/@s%2fa
    wide.test/api/v4/projects/1/packages/npm/@s%2fa r.test/p/simple r.test/p/simple/ r.test/p/simple/a/
    r.test/p/packages/ab/a-1.0%2Bcpu-py3-none-any.whl.metadata r.test/c/index/config.json r.test/c/index/se/rd/serde
    r.test/c/v1/crates/a/1.0.0/download r.test/g/a.test/b/@latest r.test/g/sumdb/sum.golang.org/tile/8/0/1
    r.test/m/org/a/maven-metadata.xml.sha1 r.test/m/org/a/1-SNAPSHOT/a-1-20240101.1-1.pom`;
  expect(reached(packages)).toEqual(packages.match(/\S+/g));
  expect(
    reached(`
    r.test/a r.test/n r.test/n2/a r.test:444/n/a r.test/n/../a r.test/n/%2e%2e/a r.test/n/..%2fa.tgz r.test/n/%252e%252e/a.tgz
    r.test/n/..;/a.tgz r.test/n/..%5ca.tgz r.test/n//a r.test/n/@s%2f..%2f..%2fa.tgz r.test/n/a%00.tgz r.test/n/a%3f.tgz
    r.test/n/-/whoami r.test/n/-/npm/v1/tokens r.test/n/-/user/me r.test/n/a?write=true r.test/n/a.tgz?_%6dethod=DELETE
    wide.test/artifactory/api/npm/auth wide.test/artifactory/api/npm/repo/auth/s wide.test/artifactory/api/security/apiKey
    wide.test/api/v4/projects/1/variables wide.test/v2/token wide.test/api/v4/projects/1/repository/files/a
    r.test/p/account py.test/org/private/archive/main/a-1.tar.gz r.test/p/simple/a/b r.test/c/me r.test/c/api/v1/me/tokens
    r.test/g/api/token r.test/m/api/security/token r.test/m/config.xml`),
  ).toEqual([]);
});

test('a policy, or else ORCHEX_LOGINS, says which logins are granted', async () => {
  const files = { '.npmrc': '//r.test/:_authToken=${TOKEN}', ...maven('<username>me</username>') };
  const granted = async (ORCHEX_LOGINS: string, grantedLogins?: string[]) =>
    (await machine(files, { ORCHEX_LOGINS }, { grantedLogins })).logins.map(({ preset }) => preset);

  expect(await granted('')).toEqual(['npm', 'maven']);
  expect(await granted('none')).toEqual([]);
  expect(await granted('maven, other.test')).toEqual(['maven']);
  expect(await granted('none', ['r.test'])).toEqual(['npm', 'maven']);
  await expect(granted('off')).rejects.toThrow('ORCHEX_LOGINS must be "none"');

  const withheld = await machine({ '.npmrc': files['.npmrc'] }, {}, { grantedLogins: [] });
  expect(withheld).toMatchObject({ logins: [], secrets: [SECRET], authority: undefined });
  expect(withheld.hosts.map(({ host }) => host)).not.toContain('r.test');
  expect(withheld.warnings.join()).toContain('add "r.test" to the policy key "logins"');
});

test('a login that cannot be used is explained', async () => {
  const warning = async (files: Strings, env = {}) => (await machine(files, env)).warnings.join();
  expect(await warning({ '.npmrc': '//r.test/:_authToken=${UNSET}' })).toContain('needs UNSET');
  expect(await warning({ '.npmrc': '//r.test/:_authToken=${T}' }, { T: 'a\r\nb: c' })).toContain(
    'line break',
  );
  expect(await warning(maven('<username>a</username><password>{COQ=}</password>'))).toContain('encrypted');
  expect(await warning(maven('<password>${env.UNSET}</password>'))).toContain('${env.UNSET} has no value');
  expect(loginAdvice('npm error code E401').join()).toContain('~/.npmrc');
  expect(loginAdvice('expected 401 to be 200')).toEqual([]);
});
