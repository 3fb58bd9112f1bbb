import { join } from 'node:path';
import type Dockerode from 'dockerode';
import type { Env } from '../../../core/directories.js';
import { shortDigest } from '../../../core/files.js';
import { type Endpoint, readDockerFile } from './endpoints.js';
import { dial, type Engine, imageArchitecture, LABEL, TRAITS } from './engine.js';

const SOCKET = /^(?:unix|npipe):\/\/(.+)$/;
export const PRIVATE_ENGINE_LABEL = `${LABEL}=engine`;

const ANSWER_SECONDS = 30;

type ClientOptions = Dockerode.DockerOptions & { agent?: unknown; pathPrefix?: string };

interface EngineInfo {
  ID?: string;
  Name?: string;
  DockerRootDir?: string;
  OSType?: string;
  Architecture: string;
  NCPU: number;
  Labels?: string[] | null;
  BuildahVersion?: string;
  MemoryLimit?: boolean;
  SwapLimit?: boolean;
  CpuCfsQuota?: boolean;
  PidsLimit?: boolean;
  Runtimes?: Record<string, unknown> | null;
}

/** Asks one endpoint what it is, in one call. Rejects with the plain reason if it is no usable engine. */
export async function openEngine(endpoint: Endpoint, env: Env): Promise<Engine> {
  const docker = await createClient(endpoint, env);
  const info = await requestInfo(docker);
  if (typeof info.Architecture !== 'string') throw new Error('what answers there is not a container engine');
  if (info.OSType !== 'linux')
    throw new Error(`it runs ${info.OSType} containers; switch it to Linux containers`);

  const flavour = info.BuildahVersion === undefined ? 'docker' : 'podman';
  return {
    docker,
    host: endpoint.host,
    // Podman makes up a new ID for every call, and old Docker engines on one machine share theirs.
    id: shortDigest(flavour === 'docker' ? (info.ID ?? '') : (info.Name ?? ''), info.DockerRootDir ?? ''),
    flavour,
    traits: TRAITS[flavour],
    isLocal: socketPathOf(endpoint) !== undefined,
    isPrivate: info.Labels?.includes(PRIVATE_ENGINE_LABEL) ?? false,
    architecture: imageArchitecture(info.Architecture),
    cpus: info.NCPU,
    supports: {
      memory: info.MemoryLimit === true,
      swap: info.SwapLimit === true,
      cpu: info.CpuCfsQuota === true,
      pids: info.PidsLimit === true,
    },
    runtimes: Object.keys(info.Runtimes ?? {}),
  };
}

function requestInfo(docker: Dockerode): Promise<EngineInfo> {
  const abortSignal = AbortSignal.timeout(ANSWER_SECONDS * 1000);
  const request = { path: '/info', method: 'GET', abortSignal, statusCodes: { 200: true } };
  return dial<EngineInfo>(docker, request).catch((error: unknown) => {
    throw abortSignal.aborted ? new Error(`no answer within ${ANSWER_SECONDS} s`) : error;
  });
}

function socketPathOf(endpoint: Endpoint): string | undefined {
  return SOCKET.exec(endpoint.host)?.[1];
}

async function createClient(endpoint: Endpoint, env: Env): Promise<Dockerode> {
  const options = await clientOptions(endpoint, env);
  const { default: Client } = await import('dockerode');
  // The constructor lets the process's DOCKER_HOST, and the settings that go with it, override its options.
  const ambient = process.env.DOCKER_HOST;
  delete process.env.DOCKER_HOST;
  try {
    return new Client(options);
  } finally {
    if (ambient !== undefined) process.env.DOCKER_HOST = ambient;
  }
}

async function clientOptions(endpoint: Endpoint, env: Env): Promise<ClientOptions> {
  const socketPath = socketPathOf(endpoint);
  if (socketPath) return { socketPath };

  const url = URL.canParse(endpoint.host) ? new URL(endpoint.host) : undefined;
  if (url?.protocol === 'ssh:' && url.hostname) {
    const { sshAgent } = await import('./ssh-agent.js');
    return { protocol: 'http', host: 'docker', pathPrefix: '/', agent: sshAgent(url, env) };
  }
  if (url?.protocol !== 'tcp:' || !url.hostname) {
    throw new Error(
      'the address should be unix:///PATH, tcp://HOST:PORT, ssh://USER@HOST or npipe:////./pipe/NAME',
    );
  }
  const { tls } = endpoint;
  const protocol = tls ? 'https' : 'http';
  const address = {
    host: `${protocol}://${url.hostname}`,
    port: url.port || (tls ? 2376 : 2375),
    pathPrefix: '/',
  };
  if (!tls) return { ...address, protocol };

  const { Agent } = await import('node:https');
  const [ca, cert, key] = await Promise.all(
    ['ca.pem', 'cert.pem', 'key.pem'].map((name) => readDockerFile(join(tls.directory, name))),
  );
  return { ...address, protocol, agent: new Agent({ ca, cert, key, rejectUnauthorized: tls.verify }) };
}
