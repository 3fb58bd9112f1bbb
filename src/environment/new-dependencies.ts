// Whether a stream may add a dependency while it works, and what the agent and the user are told about it.

import { noticesTo, type StepContext } from '../core/events.js';
import type { Job } from '../manifest/manifest.js';
import { PRESET_HOSTS } from '../protocol/allow-rule.js';
import { someOf } from '../protocol/wording.js';
import type { PackageFile } from './dependencies/ecosystems.js';
import type { Services } from './sandboxes.js';

const INSTALLS = /\b((npm|pnpm|yarn|bun|pip3?|uv|poetry|cargo) (add|install|i)|go get)\b/;

/** Tells the agent whether it can add a dependency. Also tells the user, if the stream seems meant to and cannot. */
export async function dependencyNotes(
  services: Services,
  stream: Job,
  packageFiles: PackageFile[] | undefined,
  context: StepContext,
): Promise<string[]> {
  if (!packageFiles) return [];

  const obstacles = await Promise.all(
    packageFiles.map((file) => obstacleTo(file, services, stream.sandbox.network.allow)),
  );
  const open = packageFiles.filter((_, index) => !obstacles[index]).map(({ path }) => path);
  if (open.length > 0)
    return [
      `You can add a dependency with the project's package manager. It must end up in ${someOf(open)}, ` +
        'since verify installs from the package files alone.',
    ];
  const [obstacle] = obstacles;
  const isMeantTo =
    packageFiles.some(({ path }) => stream.owns.includes(path)) ||
    stream.commands.some((command) => INSTALLS.test(command));
  if (obstacle && isMeantTo && stream.setup.length === 0)
    noticesTo(context)(
      `It cannot install a dependency while it works: ${obstacle.reason}. To allow that, ${obstacle.remedy}.`,
    );
  return [
    `You cannot install a dependency: ${obstacle?.reason ?? 'you own no package file'}. Use what the project has.`,
  ];
}

async function obstacleTo(
  { registry, unownedLockfile }: PackageFile,
  services: Services,
  allow: string[],
): Promise<{ reason: string; remedy: string } | undefined> {
  const obstacles = [
    unownedLockfile !== undefined && {
      reason: `${unownedLockfile} is not owned`,
      remedy: 'add that file to owns',
    },
    !(await allowsRegistry(registry, services, allow)) && {
      reason: `the ${registry} registry is closed`,
      remedy: `add ${registry} to sandbox.network.allow`,
    },
  ].filter((obstacle) => obstacle !== false);
  if (obstacles.length === 0) return undefined;
  return {
    reason: obstacles.map(({ reason }) => reason).join(', and '),
    remedy: obstacles.map(({ remedy }) => remedy).join(', and '),
  };
}

async function allowsRegistry(
  preset: PackageFile['registry'],
  services: Services,
  allow: string[],
): Promise<boolean> {
  if (allow.length === 0) return false;
  const { createPolicy } = await import('../broker/egress/policy.js');
  const registries = await services.registries();
  const policy = createPolicy(allow, registries, false);
  const targets = [
    { host: PRESET_HOSTS[preset][0], port: 443 },
    ...registries.hosts.filter((registry) => registry.preset === preset),
  ];
  return targets.some((target) => policy.checkName(target) === undefined);
}
