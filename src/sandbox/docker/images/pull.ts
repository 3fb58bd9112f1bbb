import type { Env } from '../../../core/directories.js';
import { EnvironmentError } from '../../../core/errors.js';
import { withMachineLock } from '../../../core/locks.js';
import { printableLine } from '../../../core/text.js';
import { MissingImageError } from '../../provider.js';
import { type DockerConfig, readDockerConfig } from '../engine/endpoints.js';
import { type Engine, reasonOf } from '../engine/engine.js';
import {
  DOCKER_HUB,
  ensureImage,
  findImage,
  followProgress,
  type Image,
  type ImageOptions,
  type ImageReference,
  parseImageReference,
  registryName,
} from './image.js';

interface RegistryCredentials {
  serveraddress: string;
  username?: string;
  password?: string;
  identitytoken?: string;
}

const NO_PLATFORM = /no match(ing manifest)? for|does not match the specified platform|no image found in/i;
const NO_NAME = /manifest unknown|not found/i;
/** Docker Hub does not tell a repository that is missing from one that is private. */
const NO_REPOSITORY = /repository does not exist|requested access to the resource is denied/i;

type Secret = Omit<RegistryCredentials, 'serveraddress'>;

/** The image `reference`, pulled if the engine lacks it. */
export async function pulledImage(engine: Engine, reference: string, options: ImageOptions): Promise<Image> {
  const parsed = checkedReference(reference);
  return ensureImage(engine, reference, options, () => pull(engine, reference, parsed, options));
}

/** Pulls `reference` for `options.platform` under the name `tag`, and leaves its own name as it was. */
export async function pulledAs(
  engine: Engine,
  reference: string,
  tag: string,
  options: ImageOptions,
): Promise<void> {
  const parsed = checkedReference(reference);
  const giveName = (image: string, { repository: repo, version }: ImageReference): Promise<unknown> =>
    engine.docker.getImage(image).tag({ repo, tag: version });
  await withMachineLock(`${engine.id} ${reference}`, { signal: options.signal }, async () => {
    const before = await findImage(engine, reference);
    await pull(engine, reference, parsed, options);
    await giveName(reference, checkedReference(tag));
    if (!before) await engine.docker.getImage(reference).remove({ noprune: true });
    else if (!reference.includes('@')) await giveName(before.id, parsed);
  });
}

function checkedReference(reference: string): ImageReference {
  const parsed = parseImageReference(reference);
  if (parsed) return parsed;
  throw new EnvironmentError(
    `"${printableLine(reference)}" is not an image name. Write [registry/]name[:tag].`,
  );
}

async function pull(
  engine: Engine,
  reference: string,
  parsed: ImageReference,
  options: ImageOptions,
): Promise<void> {
  const credentials = await registryCredentials(parsed.registry, options.env);
  options.onProgress(`Pulling ${reference}`);
  try {
    const request = {
      fromImage: parsed.repository,
      tag: parsed.version,
      ...(options.platform && { platform: options.platform }),
      authconfig: credentials,
      abortSignal: options.signal,
    };
    await followProgress(await engine.docker.createImage(request), ({ id, status }) => {
      if (id && status === 'Pull complete') options.onProgress(`  layer ${printableLine(id)} pulled`);
    });
  } catch (error) {
    options.signal?.throwIfAborted();
    const reason = reasonOf(error);
    const cause = `Cannot pull ${reference}: ${reason}`;
    const isMissing = [NO_PLATFORM, NO_NAME, NO_REPOSITORY].some((sign) => sign.test(reason));
    throw new (isMissing ? MissingImageError : EnvironmentError)(
      `${cause}\n${remedy(reason, parsed.registry)}`,
      {
        cause: error,
        problem: { code: 'image_unavailable', cause: `${cause}.` },
      },
    );
  }
}

function remedy(reason: string, registry: string): string {
  if (/unauthorized|denied|auth credentials|authentication/i.test(reason)) {
    return `Check the image's name, and run \`docker login ${registry}\` if it is private.`;
  }
  if (NO_PLATFORM.test(reason)) return 'Set sandbox.platform to one that the image is published for.';
  if (NO_NAME.test(reason)) return "Check the image's name and tag.";
  return `Check that the engine can reach ${registry}, or bring the image in with \`docker load\`.`;
}

/** What `docker login` keeps for a registry: in its own helper, the general store, or `config.json`, in that order. */
export async function registryCredentials(
  registry: string,
  env: Env,
): Promise<RegistryCredentials | undefined> {
  const config = await readDockerConfig(env);
  const serveraddress = registry === DOCKER_HUB ? 'https://index.docker.io/v1/' : registry;
  const helper = entryFor(registry, config.credHelpers) ?? config.credsStore;
  const secret = (helper && (await askHelper(helper, serveraddress, env))) || storedSecret(registry, config);
  return secret && { serveraddress, ...secret };
}

function entryFor<T>(registry: string, entries: Record<string, T> | undefined): T | undefined {
  return Object.entries(entries ?? {}).find(([address]) => registryName(address) === registry)?.[1];
}

function storedSecret(registry: string, config: DockerConfig): Secret | undefined {
  const { auth, username, password, identitytoken } = entryFor(registry, config.auths) ?? {};
  if (!auth) return username || identitytoken ? { username, password, identitytoken } : undefined;
  const [user, ...rest] = Buffer.from(auth, 'base64').toString().split(':');
  return { username: user, password: rest.join(':'), identitytoken };
}

async function askHelper(helper: string, serveraddress: string, env: Env): Promise<Secret | undefined> {
  const program = `docker-credential-${helper}`;
  const { execa } = await import('execa');
  const result = await execa(program, ['get'], {
    input: serveraddress,
    env,
    extendEnv: false,
    reject: false,
    timeout: 120_000,
  });
  const failure = (reason: string) =>
    new EnvironmentError(
      printableLine(`${program} gave no credentials for ${serveraddress}: ${reason}. `) +
        "Repair it, or remove it from Docker's config.json.",
    );
  if (result.failed) {
    if (/credentials not found/i.test(`${result.stdout} ${result.stderr}`)) return undefined;
    throw failure(
      result.code === 'ENOENT'
        ? 'it is not installed'
        : (result.stderr || result.stdout || 'it failed').slice(0, 500),
    );
  }
  try {
    const { Username, Secret: secret } = JSON.parse(result.stdout) as { Username?: string; Secret?: string };
    if (!secret) return undefined;
    return Username === '<token>' ? { identitytoken: secret } : { username: Username, password: secret };
  } catch {
    throw failure('its answer is not JSON');
  }
}
