import type { Workspaces } from '../environment/builder.js';
import type { PackageFile } from '../environment/dependencies/ecosystems.js';
import type { Services } from '../environment/sandboxes.js';
import { PRESET_HOSTS } from '../protocol/allow-rule.js';
import { someOf } from '../protocol/wording.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import { commandFailure, runInOrder } from '../verify/command.js';
import type { Attempt, AttemptContext } from './executor.js';

const INSTALLS = /\b(npm|pnpm|yarn|pip3?|uv) (add|install|i)\b/;

/** Gives the work sandbox its starting files and builds them. Returns what an agent should know about it. */
export async function beginWork(
  sandbox: Sandbox,
  services: Services,
  { stream }: Attempt,
  { start, build, packageFiles }: Workspaces,
  { emit }: AttemptContext,
): Promise<string[]> {
  await sandbox.files.apply(start, services.blobs);
  const notes: string[] = [];
  if (build) {
    const context = { phase: 'work', stage: 'build', timeoutMs: stream.timeoutMs, emit } as const;
    const last = (await runInOrder(sandbox, build.commands, context)).at(-1)!;
    await sandbox.link.call('pass-over-output');
    notes.push(
      `The project is built with: ${build.commands.join('; ')}. Build it again after a change, before you test. ` +
        'Verify builds it afresh.',
    );
    // The work may be meant to repair the build, so it goes on, and verify judges the result.
    if (last.exitCode !== 0) {
      emit({
        type: 'notice',
        level: 'warning',
        message: 'The build fails before the work. The work goes on.',
      });
      notes.push(`The build fails as the files are now.\n${commandFailure('work', [last], 'build').message}`);
    }
  }
  if (!packageFiles) return notes;

  const obstacles = await Promise.all(
    packageFiles.map((file) => obstacleTo(file, services, stream.sandbox.network.allow)),
  );
  const open = packageFiles.filter((_, index) => !obstacles[index]).map(({ path }) => path);
  if (open.length > 0)
    return [
      ...notes,
      `You can add a dependency with the project's package manager. It must end up in ${someOf(open)}, ` +
        'since verify installs from the package files alone.',
    ];
  const [obstacle] = obstacles;
  // The user hears of it only where the manifest suggests that the stream is meant to.
  const isMeantTo =
    packageFiles.some(({ path }) => stream.owns.includes(path)) ||
    stream.commands.some((command) => INSTALLS.test(command));
  if (obstacle && isMeantTo && stream.setup.length === 0)
    emit({
      type: 'notice',
      level: 'info',
      message: `It cannot install a dependency while it works: ${obstacle.reason}. To allow that, ${obstacle.remedy}.`,
    });
  return [
    ...notes,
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
    !(await reaches(registry, services, allow)) && {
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

async function reaches(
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
