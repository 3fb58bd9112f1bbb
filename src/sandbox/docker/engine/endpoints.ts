import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { type Env, homeDirectory } from '../../../core/directories.js';
import { EnvironmentError } from '../../../core/errors.js';
import { printableLine } from '../../../core/text.js';
import { reasonOf } from './engine.js';

export interface Endpoint {
  host: string;
  /** `directory` holds `ca.pem`, `cert.pem` and `key.pem`, each optional. */
  tls?: { directory: string; verify: boolean };
}

/** An endpoint that the user asked for. `origin` says where, for messages. */
export interface ChosenEndpoint extends Endpoint {
  origin: string;
}

interface ContextMetadata {
  Endpoints?: { docker?: { Host?: string; SkipTLSVerify?: boolean } };
}

/** The parts of the Docker CLI's `config.json` that we read. */
export interface DockerConfig {
  currentContext?: string;
  auths?: Record<
    string,
    { auth?: string; username?: string; password?: string; identitytoken?: string } | null
  >;
  credsStore?: string;
  credHelpers?: Record<string, string>;
}

/** The Docker CLI's order: `DOCKER_HOST`, then `DOCKER_CONTEXT`, then the active context. */
export async function chosenEndpoint(env: Env): Promise<ChosenEndpoint | undefined> {
  const host = env.DOCKER_HOST?.trim();
  if (host) {
    const verify = Boolean(env.DOCKER_TLS_VERIFY);
    const directory = env.DOCKER_CERT_PATH || dockerConfigDirectory(env);
    return {
      host: host.includes('://') ? host : `tcp://${host}`,
      tls: verify || env.DOCKER_TLS ? { directory, verify } : undefined,
      origin: 'DOCKER_HOST',
    };
  }
  const context = env.DOCKER_CONTEXT || (await readDockerConfig(env)).currentContext;
  return context && context !== 'default' ? contextEndpoint(String(context), env) : undefined;
}

async function contextEndpoint(name: string, env: Env): Promise<ChosenEndpoint> {
  const origin = `the Docker context "${printableLine(name)}"`;
  const contexts = join(dockerConfigDirectory(env), 'contexts');
  const id = createHash('sha256').update(name).digest('hex');
  const docker = (await readDockerJson<ContextMetadata>(join(contexts, 'meta', id, 'meta.json')))?.Endpoints
    ?.docker;
  if (typeof docker?.Host !== 'string') {
    throw new EnvironmentError(`Cannot find ${origin}. Choose one that \`docker context ls\` lists.`);
  }
  const directory = join(contexts, 'tls', id, 'docker');
  const usesTls = docker.SkipTLSVerify || existsSync(directory);
  return {
    host: docker.Host,
    tls: usesTls ? { directory, verify: !docker.SkipTLSVerify } : undefined,
    origin,
  };
}

/** The sockets of well-known engines that exist on this machine, most likely first. */
export function usualEndpoints(env: Env): Endpoint[] {
  if (process.platform === 'win32') {
    return ['docker_engine', 'podman-machine-default'].map((pipe) => ({ host: `npipe:////./pipe/${pipe}` }));
  }
  const below = (base: string | undefined, ...paths: string[]) =>
    base ? paths.map((path) => join(base, path)) : [];
  return [
    '/var/run/docker.sock',
    ...below(env.XDG_RUNTIME_DIR, 'docker.sock'),
    ...below(
      homeDirectory(env),
      '.docker/run/docker.sock',
      '.docker/desktop/docker.sock',
      '.colima/default/docker.sock',
      '.config/colima/default/docker.sock',
      '.orbstack/run/docker.sock',
      '.rd/docker.sock',
      '.local/share/containers/podman/machine/podman.sock',
    ),
    ...below(env.XDG_RUNTIME_DIR, 'podman/podman.sock'),
    ...below(env.TMPDIR, 'podman/podman-machine-default-api.sock'),
    '/run/podman/podman.sock',
  ]
    .filter((path) => existsSync(path))
    .map((path) => ({ host: `unix://${path}` }));
}

function dockerConfigDirectory(env: Env): string {
  return env.DOCKER_CONFIG || join(homeDirectory(env), '.docker');
}

export async function readDockerConfig(env: Env): Promise<DockerConfig> {
  return (await readDockerJson<DockerConfig>(join(dockerConfigDirectory(env), 'config.json'))) ?? {};
}

async function readDockerJson<T>(path: string): Promise<T | undefined> {
  const text = (await readDockerFile(path))?.trim();
  if (!text) return undefined;
  try {
    return JSON.parse(text) as T;
  } catch {
    // The parser's message quotes the text, which may hold a password.
    throw new EnvironmentError(`${path} is not valid JSON. Repair or remove it.`);
  }
}

export async function readDockerFile(path: string): Promise<string | undefined> {
  try {
    return await readFile(path, 'utf8');
  } catch (error) {
    if (['ENOENT', 'ENOTDIR'].includes((error as NodeJS.ErrnoException).code ?? '')) return undefined;
    throw new EnvironmentError(`Cannot read ${path}: ${reasonOf(error)}. Check its owner and permissions.`);
  }
}
