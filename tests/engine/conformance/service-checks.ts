import { expect, test, vi } from 'vitest';
import { manifestProject, printed } from '../../support/cli.js';
import { webImage } from '../../support/service-images.js';
import { containersOf } from '../../support/test-images.js';

export function serviceChecks(target) {
  test('services serve by name and are gone after a kill, with their volumes; gVisor refuses them', async () => {
    const { engine } = target;
    const services = {
      web: { image: await webImage(engine), env: { GREETING: 'hello' } },
      files: { command: 'httpd -f -p 8080' },
    };
    const reaches = 'test "$(wget -qO- http://web/) $(wget -qO- http://files:8080/a.txt)" = "hello a"';
    using project = manifestProject(
      { sandbox: { ...target.settings, services }, streams: { s: { commands: [reaches, 'sleep 600'] } } },
      { 'a.txt': 'a' },
    );
    const cli = project.cli(['run'], { env: { DOCKER_HOST: engine.host } });
    if (target.isGvisor) {
      expect(await cli).toMatchObject({
        exitCode: 3,
        stderr: expect.stringContaining('sandbox.services cannot be used under gVisor'),
      });
      return;
    }

    let volumes;
    try {
      await printed(cli, 'work: sleep');
      const containers = await containersOf(engine, cli.pid);
      const details = await Promise.all(containers.map(({ Id }) => engine.docker.getContainer(Id).inspect()));
      volumes = details.flatMap(({ Mounts }) => Mounts).filter(({ Destination }) => Destination === '/data');
      expect([containers.length, volumes.length]).toEqual([3, 1]);
    } finally {
      cli.kill('SIGKILL');
      await cli;
    }

    await vi.waitFor(async () => {
      expect(await containersOf(engine, cli.pid)).toEqual([]);
      const { Volumes } = await engine.docker.listVolumes();
      expect(Volumes.map(({ Name }) => Name)).not.toContain(volumes[0].Name);
    }, 30_000);
  });
}
