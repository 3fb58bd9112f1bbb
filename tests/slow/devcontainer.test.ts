import { randomUUID } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { manifestProject } from '../support/cli.js';
import { CONFIG } from '../support/devcontainer.js';
import { featureArchive, featureRegistry } from '../support/feature-registry.js';
import { startServe } from '../support/server.js';
import { busyboxImage, testEngine } from '../support/test-images.js';

const image = await busyboxImage(await testEngine());

const manifest = (stream, sandbox = {}) => ({
  sandbox: { devcontainer: true, ...sandbox },
  metadata: { selfHealing: { enabled: false } },
  streams: { s: { owns: ['out'], ...stream } },
});

const localFeature = (name, definition, script) => ({
  [`.devcontainer/${name}/devcontainer-feature.json`]: JSON.stringify(definition),
  [`.devcontainer/${name}/install.sh`]: `#!/bin/sh\n${script}\n`,
});

describe.concurrent('a dev container', () => {
  test('gives work and verify its Dockerfile, features, variables and setup, and runs nothing on the host', async () => {
    using registry = await featureRegistry();
    const tool = {
      options: { 'greeting-text': { default: 'unused' }, loud: { default: false } },
      containerEnv: { PATH: '/opt/tool:${PATH}', ODD: 'a "b" \\ $$c' },
      postCreateCommand: 'echo feature >> /opt/log',
      privileged: true,
    };
    const install = `mkdir -p /opt/tool; printf '%s\\n' "$GREETING_TEXT" "$LOUD $_REMOTE_USER_HOME" > /opt/log
      printf '#!/bin/sh\\ncat /opt/log' > /opt/tool/tool; chmod +x /opt/tool/tool # ${randomUUID()}`;
    const { reference } = registry.publish('tool', await featureArchive(tool, install));
    const greeting = 'it\'s "$(text)"\nRUN false';
    const config = {
      build: { dockerfile: 'Dockerfile' },
      features: { './local': {} },
      remoteUser: 'dev',
      remoteEnv: { PATH: '${containerEnv:PATH}:/opt/last' },
      initializeCommand: 'touch on-host',
      postCreateCommand: 'echo file >> /opt/log',
    };
    const show = '{ tool; cat /opt/copied; echo "$ODD ${PATH##*:}"; }';
    using project = manifestProject(
      manifest(
        { commands: `${show} > out`, verify: `${show} | cmp - out` },
        { network: { allow: registry.allow } },
      ),
      {
        [CONFIG]: JSON.stringify(config),
        '.devcontainer/Dockerfile': `FROM ${image}\nCOPY passwd /etc/\nCOPY copied /opt/\nUSER dev`,
        '.devcontainer/passwd': 'root:x:0:0::/root:/bin/sh\ndev:x:1000:1000::/home/dev:/bin/sh\n',
        '.devcontainer/copied': 'copied\n',
        ...localFeature(
          'local',
          { dependsOn: { [reference]: { 'greeting-text': greeting } } },
          'id -u >> /opt/log',
        ),
      },
    );
    const run = await project.run();
    expect(run.exitCode, run.stderr).toBe(0);
    expect(project.read('out')).toBe(
      `${greeting}\nfalse /home/dev\n0\nfeature\nfile\ncopied\na "b" \\ $c /opt/last\n`,
    );
    expect(project.exists('on-host')).toBe(false);
    expect(run.stderr).toContain('ignored: initializeCommand.');

    // The image is cached, and still knows what its features ask for.
    registry.requests.length = 0;
    const again = await project.cli(['check']);
    expect(again.exitCode, again.stderr).toBe(0);
    expect(again.stderr).toContain(`feature ${reference} are ignored: privileged.`);
    expect(registry.requests).toEqual([]);
  });

  test('works through a server, where a feature that fails is named, and is built again once mended', async () => {
    await using server = await startServe({ policy: { images: [image], dockerfile: true } });
    using project = manifestProject(manifest({ commands: 'cat /opt/made > out', verify: 'test -s out' }), {
      [CONFIG]: JSON.stringify({ image, features: { './local': {} } }),
      ...localFeature('local', {}, 'echo no compiler; exit 3'),
    });
    const remotely = () => project.run({ args: ['--remote', server.url], env: server.clientEnv });
    const failed = await remotely();
    expect(failed.exitCode).not.toBe(0);
    expect(failed.stderr).toMatch(/no compiler.*The feature \.\/local failed/s);

    project.write('.devcontainer/local/install.sh', '#!/bin/sh\nmkdir -p /opt; echo mended > /opt/made');
    const run = await remotely();
    expect(run.exitCode, run.stderr).toBe(0);
    expect(project.read('out')).toBe('mended\n');
  });
});
