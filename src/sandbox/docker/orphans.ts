import { hasEnded, processIdentity, runIfKilled } from '../../core/processes.js';
import { OWNER_LABEL, SERVICE } from './container-config.js';
import { type Engine, LABEL } from './engine/engine.js';

const ENGINE_SETTING = /^(DOCKER_|CONTAINER_|XDG_|SSH_|HOME$|PATH$|ORCHEX_STATE_DIR$)/;

/** Containers end by themselves when the supervisor dies. The reaper removes those that are frozen or not yet started. */
export function startReaper(env: Record<string, string>): Disposable {
  const settings = Object.entries(env).filter(([name]) => ENGINE_SETTING.test(name));
  return runIfKilled('reaper.js', processIdentity(), Object.fromEntries(settings));
}

/** Removes our containers whose supervisor has died, and returns how many. */
export async function sweepContainers(
  engine: Engine,
  isDead: (owner: string) => boolean = hasEnded,
): Promise<number> {
  const containers = await engine.docker.listContainers({ all: true, filters: { label: [OWNER_LABEL] } });
  const orphans = containers.filter((container) => isDead(container.Labels[OWNER_LABEL] ?? ''));
  const services = orphans.filter(({ Labels }) => Labels[LABEL] === SERVICE);
  // Podman removes a sandbox only after its services.
  for (const group of [services, orphans.filter((orphan) => !services.includes(orphan))])
    await Promise.allSettled(
      group.map(({ Id }) => engine.docker.getContainer(Id).remove({ force: true, v: true })),
    );
  return orphans.length;
}
