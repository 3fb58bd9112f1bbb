import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { findProgram } from '../../src/core/processes.js';
import { manifestProject } from '../support/cli.js';
import { BASIC, PASSWORD, protectedFolder, startRegistry } from '../support/private-registry.js';
import { startPypiserver, startVerdaccio } from '../support/registry-servers.js';
import { tempProject } from '../support/temp-project.js';
import { proxiedSandbox } from '../unit/broker/egress/proxied-sandbox.js';

const lacks = (program: string): boolean => !findProgram(program, process.env);

/** Fails if a file that the sandbox was given, or one that it made, holds the text. The text itself stays out. */
function absent(secret: string): string {
  const reversed = Array.from(secret).reverse().join('');
  const print = `node -p '[..."${reversed}"].reverse().join("")'`;
  return `grep -rlsF -e "$(${print})" /orchex/etc /orchex/home /workspace /etc /tmp /proc/self/environ | (! grep .)`;
}

test.concurrent('npm, pnpm and both Yarns install from Verdaccio, and cannot publish to it', async () => {
  using registry = await startVerdaccio();
  using home = tempProject({ npmrc: `//${registry.host}/:_authToken=\${NPM_TOKEN}` });
  const tarball = `${registry.sandboxUrl}/@team/greeting/-/greeting-1.0.0.tgz`;
  const dependencies = { '@team/greeting': '1.0.0' };
  const clients = {
    pnpm: 'npx -y pnpm@9 install',
    yarn: 'npx -y yarn@1 install',
    berry: 'npx -y -p @yarnpkg/cli-dist@4.9 yarn install',
  };
  const npmrc = `@team:registry=${registry.sandboxUrl}/\n//${registry.sandboxHost}/:_authToken=\${NPM_TOKEN}\n`;
  const files = {
    '.gitignore': 'node_modules\n',
    '.npmrc': npmrc,
    'package.json': JSON.stringify({ name: '@team/app', version: '1.0.0', dependencies }),
    'package-lock.json': JSON.stringify({
      lockfileVersion: 3,
      packages: {
        '': { dependencies },
        'node_modules/@team/greeting': { version: '1.0.0', resolved: tarball },
      },
    }),
  };
  const berry = `nodeLinker: node-modules\nnpmScopes: { team: { npmRegistryServer: "${registry.sandboxUrl}" } }`;
  const inFolders = Object.entries(clients).map(
    ([name, install]) =>
      `(mkdir /tmp/${name} && cp package.json .npmrc /tmp/${name} && cd /tmp/${name} && ` +
      `${name === 'berry' ? `echo '${berry}' > .yarnrc.yml && ` : ''}${install} && node -p 'require("@team/greeting")')`,
  );
  const stream = {
    owns: ['out.txt'],
    setup: inFolders,
    sandbox: { network: { allow: ['npm'] } },
    commands: [
      `node -p 'require("@team/greeting")' > out.txt`,
      `! npm publish --registry ${registry.sandboxUrl} --//${registry.sandboxHost}/:_authToken=guess`,
      `node -e 'fetch("${registry.sandboxUrl}/-/whoami").then((a) => a.text()).then(console.log)' >> out.txt`,
      absent(registry.token),
    ],
  };
  using project = manifestProject({ streams: { stream } }, files);
  using trust = trusting(registry.caFile);

  const run = await project.run({
    env: { NPM_CONFIG_USERCONFIG: home.path('npmrc'), NPM_TOKEN: registry.token, ...trust.env },
  });

  expect(run.exitCode, run.stderr).toBe(0);
  expect(project.read('out.txt')).toMatch(/^hello\n(?!.*"me")/);
  const withLogin = registry.requests.filter(({ headers }) =>
    headers.authorization?.includes(registry.token),
  );
  expect(withLogin.filter(({ url }) => url.endsWith('.tgz')).length).toBeGreaterThanOrEqual(4);
  expect(new Set(withLogin.map(({ method }) => method))).toEqual(new Set(['GET']));
  expect(registry.requests.map(({ method }) => method)).toContain('PUT');
  expect(project.record('events.jsonl')).not.toContain(registry.token);
});

test.concurrent('pip and uv install from pypiserver, once a refused login has been renewed', async () => {
  using registry = await startPypiserver();
  using home = tempProject({ netrc: 'machine localhost login me password expired' });
  const stream = {
    owns: ['out.txt'],
    setup: [
      'pip install --index-url https://pypi.org/simple --target /tmp/uv uv',
      '/tmp/uv/bin/uv pip install --target /tmp/by-uv team-greeting && rm -r /tmp/uv',
    ],
    commands: [
      'python -c "import team_greeting as t; print(t.WORD)" > out.txt',
      'test -f /tmp/by-uv/team_greeting.py',
      absent(PASSWORD),
    ],
  };
  using project = manifestProject(
    { streams: { stream } },
    { 'requirements.txt': `team-greeting # ${registry.host}` },
  );
  using trust = trusting(registry.caFile);
  const env = { PIP_INDEX_URL: `${registry.url}/simple`, NETRC: home.path('netrc'), ...trust.env };

  expect((await project.run({ env })).streams.stream.error).toContain('refused the login from .netrc');

  home.write('netrc', `machine localhost login me password ${PASSWORD}`);
  const run = await project.run({ env });
  expect(run.exitCode, run.stderr).toBe(0);
  expect(project.read('out.txt')).toBe('hello\n');
});

/** Adds a CA to those that this machine already has. */
function trusting(caFile: string) {
  const files = [caFile, process.env.GIT_SSL_CAINFO ?? []].flat();
  const folder = tempProject({ 'ca.pem': files.map((file) => readFileSync(file, 'utf8')).join('\n') });
  return { ...folder, env: { GIT_SSL_CAINFO: folder.path('ca.pem') } };
}

// These three run this machine's own tools with a sandbox's settings, which spares an image for each.

test.skipIf(lacks('cargo')).concurrent('Cargo fetches from a mirror that requires a token', async () => {
  using site = tempProject({
    'tiny-1.0.0/Cargo.toml': '[package]\nname = "tiny"\nversion = "1.0.0"',
    'tiny-1.0.0/src/lib.rs': '',
  });
  using registry = await startRegistry(protectedFolder(site.root, 'token-of-the-host'));
  const crate = execFileSync('tar', ['cz', 'tiny-1.0.0'], { cwd: site.root });
  const cksum = createHash('sha256').update(crate).digest('hex');
  site.write('corp/crates/tiny/1.0.0/download', crate);
  site.write(
    'corp/index/ti/ny/tiny',
    JSON.stringify({ name: 'tiny', vers: '1.0.0', deps: [], features: {}, cksum }),
  );
  site.write(
    'corp/index/config.json',
    JSON.stringify({ dl: `${registry.sandboxUrl}/corp/crates`, 'auth-required': true }),
  );
  site.write('cargo/credentials.toml', '[registries.corp]\ntoken = "token-of-the-host"');
  site.write(
    'cargo/config.toml',
    `[source.crates-io]\nreplace-with = "corp"\n[registries.corp]\nindex = "sparse+${registry.url}/corp/index/"`,
  );
  using sandbox = await proxiedSandbox({
    allow: ['crates'],
    hostEnv: { CARGO_HOME: site.path('cargo'), SSL_CERT_FILE: registry.caFile },
    files: { 'Cargo.toml': '[package]\nname = "app"\n[dependencies]\ntiny = "1"', 'src/lib.rs': '' },
  });

  const rustup = process.env.RUSTUP_HOME ?? `${process.env.HOME}/.rustup`;
  expect((await sandbox.sh(`RUSTUP_HOME=${rustup} cargo fetch`)).all).toContain('Downloaded tiny v1.0.0');
});

test.skipIf(lacks('go')).concurrent('Go downloads from a proxy with a login in its URL', async () => {
  const module = 'module corp.test/Tiny\n';
  const folder = 'go/corp.test/!tiny/@v';
  using site = tempProject({
    'corp.test/Tiny@v1.0.0/go.mod': module,
    [`${folder}/list`]: 'v1.0.0\n',
    [`${folder}/v1.0.0.mod`]: module,
    [`${folder}/v1.0.0.info`]: '{"Version":"v1.0.0"}',
  });
  const zip = `import zipfile; zipfile.ZipFile("${folder}/v1.0.0.zip", "w").write("corp.test/Tiny@v1.0.0/go.mod")`;
  execFileSync('python3', ['-c', zip], { cwd: site.root });
  using registry = await startRegistry(protectedFolder(site.root, BASIC));
  using sandbox = await proxiedSandbox({
    allow: ['go'],
    hostEnv: {
      GOPROXY: `${registry.urlWithLogin}/go`,
      GONOSUMDB: 'corp.test',
      SSL_CERT_FILE: registry.caFile,
    },
  });

  const { all } = await sandbox.sh('go mod download -modcacherw -json corp.test/Tiny@latest');
  expect(all).toContain('"Sum": "h1:');
});

test.skipIf(lacks('mvn')).concurrent("Maven resolves through a mirror with its server's login", async () => {
  const coordinates = '<groupId>corp</groupId><artifactId>parent</artifactId><version>1</version>';
  const pom = (body: string): string => `<project><modelVersion>4.0.0</modelVersion>${body}</project>`;
  using site = tempProject({
    'maven/corp/parent/1/parent-1.pom': pom(`${coordinates}<packaging>pom</packaging>`),
  });
  using registry = await startRegistry(protectedFolder(site.root, BASIC));
  site.write(
    '.m2/settings.xml',
    `<settings><mirrors><mirror><id>corp</id><mirrorOf>*</mirrorOf><url>${registry.url}/maven</url></mirror></mirrors>
    <servers><server><id>corp</id><username>me</username><password>\${env.PASSWORD}</password></server></servers></settings>`,
  );
  using sandbox = await proxiedSandbox({
    allow: ['maven'],
    hostEnv: { HOME: site.root, PASSWORD, SSL_CERT_FILE: registry.caFile },
    files: { 'pom.xml': pom(`<parent>${coordinates}</parent><artifactId>app</artifactId>`) },
  });
  sandbox.folder.write('home/.mavenrc', sandbox.folder.read('etc/mavenrc'));

  expect((await sandbox.sh('mvn -B validate')).all).toMatch(/Downloaded from corp[^]*BUILD SUCCESS/);
});
