import { parse as parseToml } from 'smol-toml';
import { expect, test } from 'vitest';
import { readHostRegistries } from '../../../../src/broker/egress/registries.js';
import { tempProject } from '../../../support/temp-project.js';

async function settingsOf(files: Record<string, string>, env = {}) {
  using home = tempProject(files);
  return await readHostRegistries(home.path('project'), { HOME: home.root, ...env });
}

test("Cargo's source replacement is passed on, unless it ends in a folder", async () => {
  const cargoConfig = async (text: string) =>
    parseToml((await settingsOf({ '.cargo/config.toml': text })).files['/.cargo/config.toml']);
  const replaced = '[source.crates-io]\nreplace-with = "corp"\n';

  expect(await cargoConfig(`${replaced}[source.corp]\nregistry = "sparse+http://localhost:81/"`)).toEqual({
    source: {
      'crates-io': { 'replace-with': 'corp' },
      corp: { registry: 'sparse+http://host.docker.internal:81/' },
    },
  });
  expect(await cargoConfig(`${replaced}[registries.corp]\nindex = "sparse+https://c.test/"`)).toEqual({
    source: { 'crates-io': { 'replace-with': 'corp' } },
    registries: { corp: { index: 'sparse+https://c.test/' } },
  });
  expect(await cargoConfig(`${replaced}[source.corp]\ndirectory = "vendor"`)).toEqual({});
  expect(await cargoConfig(`${replaced}[source.corp]\nreplace-with = "crates-io"`)).toEqual({});
});

test("Go's proxies and private patterns are passed on", async () => {
  using saved = tempProject({ env: 'GOPROXY=go.corp.test/mod|file:///cache,direct\nGONOSUMDB=a.test\n' });
  const GOSUMDB = 'sum.test+key https://me:SECRET@sum.test/db';
  const { env } = await settingsOf({}, { GOENV: saved.path('env'), GOPRIVATE: '*.corp.test', GOSUMDB });
  expect(env).toMatchObject({
    GOPROXY: 'https://go.corp.test/mod|off,direct',
    GONOSUMDB: 'a.test',
    GOPRIVATE: '*.corp.test',
    GOSUMDB: 'sum.test+key https://sum.test/db',
  });
});

test("Maven's mirrors and the repositories of its active profiles are passed on", async () => {
  const { maven } = await settingsOf(
    {
      '.m2/settings.xml': `<?xml version="1.0"?><settings xmlns="http://maven.apache.org/SETTINGS/1.0.0">
        <mirrors>
          <!-- <mirror><id>old</id><url>https://old.test</url></mirror> -->
          <mirror><id>corp</id><mirrorOf>*</mirrorOf><url> https://\${env.NEXUS}/all </url></mirror>
        </mirrors>
        <profiles>
          <profile><id>on</id><repositories><repository>
            <id>team</id><url><![CDATA[https://team.test/]]></url><snapshots><enabled>false</enabled></snapshots>
          </repository></repositories></profile>
          <profile><id>off</id><repositories><repository><url>https://off.test</url></repository></repositories></profile>
        </profiles>
        <activeProfiles><activeProfile>on</activeProfile></activeProfiles>
      </settings>`,
    },
    { NEXUS: 'nexus.test' },
  );
  expect(maven).toEqual({
    mirrors: [{ id: 'corp', mirrorOf: '*', url: 'https://nexus.test/all' }],
    repositories: [
      { id: 'team', url: 'https://team.test/', isForPlugins: false, releases: true, snapshots: false },
    ],
  });
});
