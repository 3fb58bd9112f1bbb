import { expect, test } from 'vitest';
import { createEgress } from '../../../../src/broker/egress/egress.js';
import { readHostRegistries } from '../../../../src/broker/egress/registries.js';
import { tempProject } from '../../../support/temp-project.js';

test("the host's settings reach a sandbox, and its secrets do not", async () => {
  using home = tempProject({
    '.npmrc':
      'registry=https://me:SECRET@npm.corp.test/r/\n@team:registry=http://localhost:4873\n//npm.corp.test/:_authToken=SECRET',
    '.config/pip/pip.conf':
      '[global]\nindex-url: https://SECRET@py.corp.test/simple\nextra-index-url =\n  http://a.test/s\n  https://b.test/s\n',
    '.cargo/config.toml': '[registries.corp]\nindex = "sparse+https://cargo.corp.test/"\ntoken = "SECRET"',
    'ca.pem':
      '-----BEGIN PRIVATE KEY-----\nSECRET\n-----END PRIVATE KEY-----\n-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----',
  });
  using project = tempProject({
    '.npmrc': 'registry=https://project.test/\n@x:registry=https://${KEY}.test/\nproxy=http://project.test',
  });
  const registries = await readHostRegistries(project.root, {
    HOME: home.root,
    KEY: 'SECRET',
    GOPROXY: 'https://me:SECRET@go.corp.test,direct',
    HTTPS_PROXY: 'http://me:SECRET@proxy.test',
    SSL_CERT_FILE: home.path('ca.pem'),
    npm_execpath: 'npm-cli.js',
    npm_config_registry: 'https://project.test',
  });

  expect(registries.npmrc).toEqual({
    registry: 'https://npm.corp.test/r/',
    '@team:registry': 'http://host.docker.internal:4873/',
  });
  expect(registries.env).toMatchObject({
    PIP_INDEX_URL: 'https://py.corp.test/simple',
    PIP_EXTRA_INDEX_URL: 'http://a.test/s https://b.test/s',
    UV_DEFAULT_INDEX: 'https://py.corp.test/simple',
    GOPROXY: 'https://go.corp.test/,direct',
    CARGO_REGISTRIES_CORP_INDEX: 'sparse+https://cargo.corp.test/',
  });
  expect(
    registries.hosts.filter(({ host }) => host === 'project.test').map(({ trusted }) => trusted),
  ).toEqual([false, false]);
  expect(registries.hosts).toContainEqual({ host: 'pypi.org', port: 443, preset: 'pypi', trusted: true });
  expect(registries.proxies.http).toBeUndefined();
  expect(registries.secrets).toContain('SECRET');

  const { env, files } = createEgress({ allow: [], registries, openRegistries: true, onConnection() {} });
  const visible =
    JSON.stringify([env, registries.hosts, registries.warnings]) + files.map(({ content }) => content).join();
  expect(visible).toContain('\nAAAA\n');
  expect(visible).not.toMatch(/SECRET|secret\.test/);
});
