import type Dockerode from 'dockerode';
import type { Env } from '../../../core/directories.js';
import { printable } from '../../../core/text.js';

const IMAGE_NAMES: Record<string, string> = {
  x86_64: 'amd64',
  x64: 'amd64',
  aarch64: 'arm64',
  armv7l: 'arm',
};

/** Every container, image and volume that we make carries this label. Its value is the object's kind. */
export const LABEL = 'orchex-sandbox';

/** The labels of one object. The keys of `extra` are used as given. */
export function labels(kind: string, extra: Record<string, string> = {}): Record<string, string> {
  return { ...extra, [LABEL]: kind };
}

export interface EngineOptions {
  env: Env;
  onProgress(message: string): void;
}

/** All the ways in which Podman's API differs from Docker's for us. */
export const TRAITS = {
  docker: {
    /** It has an init program, and sends an event when a container runs out of memory. */
    hasInitAndOomEvents: true,
    /** Its default ulimits are within what the host allows. Where they are not, a container starts only with ours. */
    hasUsableUlimits: true,
    /** A container may skip the network set-up, which is half of its start, and bring its own /etc/hosts. */
    readsHostsFile: true,
    /** It loads an image archive that leaves out the layers which it has already. */
    loadsPartialImages: true,
    /** Its configuration can give every container the host's files, variables and namespaces. */
    addsHostDefaults: false,
    /** A container can choose its runtime. Podman accepts the choice and ignores it. */
    choosesRuntime: true,
    /** It sets the ulimits that it is given. A rootless Podman before 5.5 drops them. */
    setsUlimits: true,
  },
  podman: {
    hasInitAndOomEvents: false,
    hasUsableUlimits: false,
    readsHostsFile: false,
    loadsPartialImages: false,
    addsHostDefaults: true,
    choosesRuntime: false,
    setsUlimits: false,
  },
};

export type KernelLimit = 'memory' | 'swap' | 'cpu' | 'pids';

export interface Engine {
  docker: Dockerode;
  /** The address, as `DOCKER_HOST` would say it. */
  host: string;
  /** A stable identity, for caches. */
  id: string;
  flavour: keyof typeof TRAITS;
  traits: (typeof TRAITS)[keyof typeof TRAITS];
  /** Reached through a socket or pipe on this machine. */
  isLocal: boolean;
  /** Started by us. It has no bridge network. */
  isPrivate: boolean;
  /** As images name it: `amd64`, `arm64`. */
  architecture: string;
  cpus: number;
  /** The limits that it says it can enforce. That only serves to inform: each sandbox proves its own. */
  claimedLimits(): Promise<Record<KernelLimit, boolean>>;
  /** Its store finds a container's changes by each file's size and time, as vfs, btrfs, zfs and fuse-overlayfs do. */
  savesByTimes: boolean;
  /** Its store finds a container's changes by comparing every file of the image, as containerd's does. */
  savesSlowly: boolean;
  /** Those that a container can have. */
  runtimes: string[];
  /** Whether a runtime, or the default one, is gVisor. */
  isGvisor(runtime: string | undefined): boolean;
}

/** Translates the kernel's or Node's name for a processor architecture into the name that images use. */
export function imageArchitecture(name: string): string {
  return IMAGE_NAMES[name] ?? name;
}

/** Makes an API call that dockerode has no suitable method for. */
export function dial<Reply>(
  docker: Dockerode,
  request: Parameters<Dockerode['modem']['dial']>[0],
): Promise<Reply> {
  return new Promise((resolve, reject) =>
    docker.modem.dial(request, (error, reply) => (error ? reject(error) : resolve(reply as Reply))),
  );
}

export function isNotFound(error: unknown): boolean {
  return (error as { statusCode?: number } | undefined)?.statusCode === 404;
}

/** What went wrong, without dockerode's prefix, and safe to print. */
export function reasonOf(error: unknown): string {
  const message = error instanceof Error ? error.message || (error as NodeJS.ErrnoException).code : undefined;
  return printable((message ?? String(error)).replace(/^\(HTTP code \d+\) .*? - /, '').trim());
}
