import type Dockerode from 'dockerode';
import { EnvironmentError } from '../../core/errors.js';
import { processIdentity } from '../../core/processes.js';
import { AGENT_ID, CONTAINER } from '../../protocol/container-layout.js';
import type { Limits } from '../provider.js';
import { type Engine, LABEL, labels } from './engine/engine.js';
import type { Runtime } from './images/node-runtime.js';

export const OWNER_LABEL = `${LABEL}.owner`;
const OPEN_FILES = 8192;

/**
 * Podman sends no event when memory runs out, and its init program is often not installed. So there the shell
 * is the init process: it reaps orphans while it waits, and then prints the kernel's count of kills.
 */
const RUN_AS_INIT = `"$@"; cd /sys/fs/cgroup; grep -hs '^oom_kill [1-9]' memory.events memory/memory.oom_control >&2`;

/** Does nothing until its stdin closes, so the container ends when the supervisor does. */
export const IDLE = ['/bin/sh', '-c', 'read line'];

export interface ContainerSpec {
  image: string;
  /** Left out where `command` needs no Node of ours. */
  node?: Runtime;
  user: 'agent' | 'root';
  /** The only Linux capabilities that root gets. Default: none. */
  capabilities?: string[];
  /** Left out only where no code but ours runs. */
  limits?: Limits;
  /** Must exit when its stdin closes. Default: the runner. */
  command?: string[];
  /** Arguments for the runner. */
  args?: string[];
  /** The caller supplies /etc/hosts. Docker can then skip its network set-up, which takes half of a container's start. */
  bringsHostsFile?: boolean;
  /** Plain root with the engine's default capabilities, on this network. The runner refuses to work in such a container. */
  unconfined?: { network: 'none' | 'bridge' | `container:${string}`; openFiles: number };
}

export function containerConfig(engine: Engine, spec: ContainerSpec): Dockerode.ContainerCreateOptions {
  const { node, unconfined } = spec;
  return {
    Image: spec.image,
    Entrypoint: spec.command ?? [...runnerCommand(engine, node!), ...(spec.args ?? [])],
    Cmd: [],
    User: unconfined ? '0:0' : `${spec.user === 'root' ? 0 : AGENT_ID}:${AGENT_ID}`,
    WorkingDir: '/',
    // Another container's network comes with its host name.
    Hostname: unconfined?.network.startsWith('container:') ? undefined : 'sandbox',
    NetworkDisabled: spec.bringsHostsFile,
    Labels: labels('sandbox', { [OWNER_LABEL]: processIdentity() }),
    Healthcheck: { Test: ['NONE'] },
    OpenStdin: true,
    StdinOnce: true,
    AttachStdin: true,
    AttachStdout: true,
    AttachStderr: true,
    HostConfig: {
      AutoRemove: true,
      Init: engine.traits.hasInitAndOomEvents,
      NetworkMode: unconfined?.network ?? 'none',
      CapDrop: unconfined ? [] : ['ALL'],
      CapAdd: spec.capabilities,
      SecurityOpt: ['no-new-privileges'],
      // Otherwise the engine writes the whole channel to disk.
      LogConfig: { Type: 'none', Config: {} },
      Binds: node ? [`${node.volume}:${node.mountPath}:ro`] : [],
      ...(spec.limits && limitConfig(engine, spec.limits)),
      Ulimits: ulimits(engine, spec),
    },
  };
}

/**
 * An image's NODE_OPTIONS and LD_PRELOAD must not affect our runner. They are renamed here, and restored for commands.
 */
function runnerCommand(engine: Engine, node: Runtime): string[] {
  const setAside = ['NODE_OPTIONS', 'LD_PRELOAD'].map(
    (name) => `[ -z "$${name}" ] || export ORCHEX_ASIDE_${name}="$${name}"; unset ${name}`,
  );
  const script = [...setAside, engine.traits.hasInitAndOomEvents ? 'exec "$@"' : RUN_AS_INIT].join('; ');
  return ['/bin/sh', '-c', script, 'sh', ...node.nodeCommand, '--v8-pool-size=1', CONTAINER.runner];
}

function limitConfig(engine: Engine, limits: Limits): Dockerode.HostConfig {
  const missing = (['memory', 'cpu', 'pids'] as const).filter((limit) => !engine.supports[limit]);
  if (missing.length > 0) {
    throw new EnvironmentError(
      `The engine at ${engine.host} cannot enforce these limits: ${missing.join(', ')}. ` +
        'Enable those cgroup controllers (a rootless engine needs cgroup v2 with delegation), or use another engine.',
    );
  }
  if (limits.runtime !== undefined && !engine.runtimes.includes(limits.runtime)) {
    throw new EnvironmentError(
      `sandbox.runtime is "${limits.runtime}", but the engine has only: ${engine.runtimes.join(', ')}. ` +
        'Install it and register it with the engine, or remove the setting.',
    );
  }
  return {
    Runtime: limits.runtime,
    // The engine refuses more CPUs than it has.
    NanoCpus: Math.round(Math.min(limits.cpus, engine.cpus) * 1e9),
    Memory: limits.memoryBytes,
    MemorySwap: engine.supports.swap ? limits.memoryBytes : undefined,
    PidsLimit: limits.pids,
  };
}

function ulimits(engine: Engine, { limits, unconfined }: ContainerSpec): Dockerode.Ulimit[] {
  const values = {
    core: 0,
    ...(limits && { fsize: limits.diskBytes }),
    ...(!engine.traits.hasUsableUlimits && { nofile: OPEN_FILES, nproc: Math.max(4096, limits?.pids ?? 0) }),
    ...(unconfined && { nofile: unconfined.openFiles }),
  };
  return Object.entries(values).map(([Name, value]) => ({ Name, Soft: value, Hard: value }));
}
