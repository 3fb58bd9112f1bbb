// Judges what a container sees from inside. An engine may drop a limit without a word, or add things from the host.
import { EnvironmentError } from '../../core/errors.js';
import { printableLine } from '../../core/text.js';
import { CONTAINER } from '../../protocol/container-layout.js';
import { SURROUNDING_FILES, type Surroundings } from '../../protocol/surroundings.js';
import { someOf } from '../../protocol/wording.js';
import type { Limits } from '../provider.js';
import type { Engine, KernelLimit } from './engine/engine.js';
import { type Mount, parseMounts } from '../../protocol/mount-table.js';

/** Fedora's and RHEL's `mounts.conf` puts the host's subscription here. An empty mount of ours takes its place. */
export const SECRETS_FOLDER = '/run/secrets';

const DEVICES = 'console core fd full mqueue null ptmx pts random shm stderr stdin stdout tty urandom zero';
/** These belong to gVisor's own kernel. */
const GVISOR_DEVICES = 'char fuse net';

/** The kernel's own file systems, the devices, and the engine's init program. */
const USUAL_MOUNTS = [
  /^\/(dev(\/[^/]+)?)?$/,
  /^\/(proc|sys)(\/|$)/,
  /^(\/usr)?\/s?bin\/docker-init$/,
  // On a host in FIPS mode, Podman mounts the image's own FIPS policy.
  /^\/etc\/crypto-policies\/(back-ends|config)$/,
];
/** An engine writes these for each container, in a folder that is named after it. */
const ENGINE_FILE = /^\/(etc\/(hosts|hostname|resolv\.conf|localtime|passwd|group)|run\/\.containerenv)$/;
const RANDOM_ID = /[0-9a-f]{64}/;

/** For a limit that is missing alone, and for all other cases. */
const REMEDIES: Record<string, string> = {
  swap: "Boot the engine's machine with swapaccount=1, or turn its swap off with `swapoff -a`.",
  'file size': "Remove the proxy or plug-in that drops a container's ulimits, or use another engine.",
  gvisor: 'Register gVisor without --ignore-cgroups, on an engine that has those cgroup controllers.',
  cgroups:
    'Enable those cgroup controllers, or use another engine. A rootless engine needs cgroup v2, and ' +
    '`Delegate=cpu memory pids` under `[Service]` in /etc/systemd/system/user@.service.d/delegate.conf.',
};

type ProvedLimit = KernelLimit | 'file size';

/** A mount as the engine lists it. */
export interface ListedMount {
  Type?: string;
  Name?: string;
  Destination: string;
}

/** Prints the surroundings with the shell's built-in commands alone, for a container that has no runner. */
export const PRINT_SURROUNDINGS = [
  String.raw`show() { [ ! -r "$2" ] || while IFS= read -r line; do printf '%s %s\n' "$1" "$line"; done < "$2"; }`,
  ...Object.entries(SURROUNDING_FILES).map(([name, file]) => `show ${name} ${file}`),
  String.raw`cd /dev && printf 'devices %s\n' *`,
].join('\n');

export function parseSurroundings(output: string): Surroundings {
  const seen = new Map<string, string>();
  for (const [, name = '', line] of output.matchAll(/^(\w+) (.*\n)/gm))
    seen.set(name, (seen.get(name) ?? '') + line);
  return Object.fromEntries(seen);
}

/** The limits that the container does not show. An absent or unlimited value parses as NaN, and so fails. */
export function missingLimits(seen: Surroundings, limits: Limits): ProvedLimit[] {
  const [quota, period] = seen.cpu?.split(' ') ?? [seen.cpuQuotaV1, seen.cpuPeriodV1];
  const isWithin = (text: string | undefined, limit: number): boolean =>
    Number(text) > 0 && Number(text) <= limit;
  const holds = {
    memory: isWithin(seen.memory ?? seen.memoryV1, limits.memoryBytes),
    swap:
      seen.swap?.trim() === '0' ||
      isWithin(seen.memoryAndSwapV1, limits.memoryBytes) ||
      kilobytesOf('SwapTotal', seen) === 0,
    // Systemd rounds a quota up to a whole percent.
    cpu: isWithin(quota, (limits.cpus + 0.01) * Number(period)),
    pids: isWithin(seen.pids ?? seen.pidsV1, limits.pids),
    'file size': hardLimitOf('file size', seen) <= limits.diskBytes,
  };
  return failing(holds);
}

/**
 * gVisor's cgroups are its own, and limit nothing. It reports the limit of its cgroup on the host as the machine's
 * memory, which shows that it was put in one, and it counts processes itself.
 */
export function missingUnderGvisor(seen: Surroundings, limits: Limits): ProvedLimit[] {
  return failing({
    memory: kilobytesOf('MemTotal', seen) * 1024 <= limits.memoryBytes,
    pids: hardLimitOf('processes', seen) <= limits.pids,
    'file size': hardLimitOf('file size', seen) <= limits.diskBytes,
  });
}

function failing(holds: Partial<Record<ProvedLimit, boolean>>): ProvedLimit[] {
  return (Object.keys(holds) as ProvedLimit[]).filter((limit) => !holds[limit]);
}

function hardLimitOf(resource: string, { resourceLimits = '' }: Surroundings): number {
  return Number(new RegExp(`^Max ${resource} +\\S+ +(\\S+)`, 'm').exec(resourceLimits)?.[1]);
}

function kilobytesOf(field: string, { memoryInfo = '' }: Surroundings): number {
  return Number(new RegExp(`^${field}: +(\\d+) kB`, 'm').exec(memoryInfo)?.[1]);
}

export function refuseMissingLimits(engine: Engine, missing: ProvedLimit[], isGvisor = false): void {
  if (missing.length === 0) return;
  const remedy = REMEDIES[missing.join()] ?? REMEDIES[isGvisor ? 'gvisor' : 'cgroups'];
  throw new EnvironmentError(
    `The engine at ${engine.host} cannot enforce these limits: ${missing.join(', ')}. So nothing was run. ${remedy}`,
  );
}

/** The mounts and devices that neither we nor the image asked for. With `listed`, an image's volumes are told apart. */
export function hostPaths(seen: Surroundings, isGvisor: boolean, listed: ListedMount[] = []): string[] {
  // An image's VOLUME is a new volume with a random name. A link in the image can move it from its listed place.
  const volumes = listed.filter(({ Type, Name = '' }) => Type === 'volume' && RANDOM_ID.test(Name));
  function isExpected({ source, path, type }: Mount): boolean {
    // Podman copies what `mounts.conf` lists into the container's `userdata` folder.
    if (source.endsWith(`/userdata${path}`)) return false;
    if (volumes.some(({ Name, Destination }) => path === Destination || source.includes(Name!))) return true;
    if ([SECRETS_FOLDER, '/dev/shm'].includes(path)) return type === 'tmpfs' && source === '/';
    // gVisor shows no sources, and mounts its own memory on an empty /tmp.
    if (ENGINE_FILE.test(path)) return isGvisor || RANDOM_ID.test(source);
    if (isGvisor && type === 'tmpfs') return true;
    return path === CONTAINER.runtime || USUAL_MOUNTS.some((usual) => usual.test(path));
  }
  const devices = `${DEVICES} ${isGvisor ? GVISOR_DEVICES : ''}`.split(' ');
  const paths = [
    ...parseMounts(seen.mounts ?? '').flatMap((mount) => (isExpected(mount) ? [] : mount.path)),
    ...(seen.devices?.match(/.+/g) ?? []).flatMap((name) => (devices.includes(name) ? [] : `/dev/${name}`)),
  ];
  return [...new Set(paths)].sort();
}

export function refuseHostPaths(engine: Engine, paths: string[]): void {
  if (paths.length === 0) return;
  const remedy =
    engine.flavour === 'podman'
      ? 'Empty `volumes`, `mounts` and `devices` in containers.conf. Create an empty /etc/containers/mounts.conf ' +
        "(rootless: ~/.config/containers/mounts.conf), which overrides the system's. Then restart Podman's service."
      : 'Remove the runtime, hook or proxy that adds them, or use another engine.';
  throw new EnvironmentError(
    `The engine at ${engine.host} puts parts of its host in containers, so nothing was run: ${printableLine(someOf(paths, 10))}. ${remedy}`,
  );
}

/** By default gVisor keeps written files to itself. The engine could then neither measure them nor save them. */
export function refusePrivateRoot({ mounts = '' }: Surroundings): void {
  if (parseMounts(mounts).find(({ path }) => path === '/')?.type === '9p') return;
  throw new EnvironmentError(
    "gVisor hides a sandbox's files from the engine, so nothing was run. Use Docker 24 or later, or add " +
      '"--overlay2=none" to the runtime\'s "runtimeArgs" in daemon.json.',
  );
}
