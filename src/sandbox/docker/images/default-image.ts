// The image for projects that name none. Its base comes from a registry, or else from this machine's own distribution.
import { createReadStream, existsSync, readFileSync, realpathSync } from 'node:fs';
import { mkdir, readdir, readFile, rename, rm } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import { cacheDirectory, packagePath } from '../../../core/directories.js';
import { EnvironmentError } from '../../../core/errors.js';
import { shortDigest } from '../../../core/files.js';
import { withMachineLock } from '../../../core/locks.js';
import { findProgram, systemProgramEnv } from '../../../core/processes.js';
import { printable, printableLine } from '../../../core/text.js';
import { type Engine, imageArchitecture, LABEL, reasonOf } from '../engine/engine.js';
import { buildContext, buildImage } from './build.js';
import { ensureImage, followProgress, type Image, type ImageOptions } from './image.js';
import { foreignPlatform } from './platform.js';
import { pulledAs, pulledImage } from './pull.js';

type Definition = Record<'Dockerfile' | 'packages.txt', string>;

const SOURCES = ['auto', 'registry', 'debian'];
const APT_SOURCES = ['sources.list', 'sources.list.d/debian.sources', 'sources.list.d/ubuntu.sources'];
const LEFT_OUT = ['doc', 'man', 'locale'];
// The host's apt sources are copied into the image, and a mirror's address may hold a password.
const REMOVE_PASSWORDS = String.raw`find "$1/etc/apt" -type f -path '*/sources.list*' -exec sed -i -E 's#://[^/ ]*@#://#g' {} +`;
// So are its name and its name servers.
const REMOVE_NAMES = ': > "$1/etc/hostname"; : > "$1/etc/resolv.conf"';

/** What users call the default image. Its real tag changes with its definition. */
export const DEFAULT_IMAGE = 'orchex-sandbox/default';
const DEFAULT_IMAGE_NAME = /(?<=^|[\s="'])(docker\.io\/)?orchex-sandbox\/default(:latest)?(?=$|[\s"'])/g;

/** `text` with the default image's real tag wherever it names that image. `foreign` is a platform other than the engine's. */
export function withDefaultTag(text: string, foreign?: string): string {
  return text.replace(DEFAULT_IMAGE_NAME, () => defaultImageReference(foreign));
}

export function isDefaultImage({ reference }: Image): boolean {
  return reference.startsWith(`${DEFAULT_IMAGE}:`);
}

/** The default image, which is never looked for in a registry, or else any other. */
export function namedImage(engine: Engine, name: string, options: ImageOptions): Promise<Image> {
  const foreign = foreignPlatform(engine, options.platform);
  return withDefaultTag(name, foreign) === defaultImageReference(foreign)
    ? defaultImage(engine, options)
    : pulledImage(engine, name, options);
}

/** The image of `images/default`, built on first use. */
export function defaultImage(engine: Engine, options: ImageOptions): Promise<Image> {
  const tag = defaultImageReference(foreignPlatform(engine, options.platform));
  return ensureImage(engine, tag, options, async () => {
    const definition = readDefinition();
    const args = { BASE: await baseImage(engine, definition, options) };
    const context = await buildContext(definition);
    await buildImage(
      engine,
      { title: 'the default image', tag, context, dockerfile: 'Dockerfile', args },
      options,
    );
  });
}

export function defaultImageReference(foreign?: string): string {
  return `${DEFAULT_IMAGE}:${shortDigest(...Object.values(readDefinition()), ...(foreign ? [foreign] : []))}`;
}

function readDefinition(): Definition {
  const read = (name: string) =>
    readFileSync(packagePath('images/default', name), 'utf8').replaceAll('\r\n', '\n');
  return { Dockerfile: read('Dockerfile'), 'packages.txt': read('packages.txt') };
}

async function baseImage(engine: Engine, definition: Definition, options: ImageOptions): Promise<string> {
  const source = options.env.ORCHEX_IMAGE_SOURCE || 'auto';
  if (!SOURCES.includes(source)) {
    throw new EnvironmentError(
      `ORCHEX_IMAGE_SOURCE is "${printableLine(source)}". Use one of: ${SOURCES.join(', ')}.`,
    );
  }
  const foreign = foreignPlatform(engine, options.platform);
  if (source !== 'debian') {
    const base = options.env.ORCHEX_BASE_IMAGE || (/^ARG BASE=(\S+)/m.exec(definition.Dockerfile)?.[1] ?? '');
    try {
      if (!foreign) return (await pulledImage(engine, base, options)).reference;
      const tag = `orchex-sandbox/base:${shortDigest(base, foreign)}`;
      // With containerd's store one name holds all platforms, so only what is built from it shows which was chosen.
      await ensureImage(engine, tag, { ...options, platform: undefined }, () =>
        pulledAs(engine, base, tag, options),
      );
      return tag;
    } catch (error) {
      if (
        source === 'registry' ||
        foreign ||
        process.platform !== 'linux' ||
        !(error instanceof EnvironmentError)
      )
        throw error;
      options.onProgress(
        `${error.problem?.cause ?? error.message} Using the distribution's packages instead.`,
      );
    }
  }
  if (foreign)
    throw new EnvironmentError({
      code: 'image_choice',
      cause: `The default image for ${foreign} cannot be made from this machine's packages.`,
      remedy: 'Unset ORCHEX_IMAGE_SOURCE, or set sandbox.image to an image for that platform.',
    });
  return importBase(engine, definition['packages.txt'].trim().split(/\s+/), options);
}

async function importBase(engine: Engine, packages: string[], options: ImageOptions): Promise<string> {
  if (engine.architecture !== imageArchitecture(process.arch)) {
    throw new EnvironmentError({
      code: 'image_choice',
      cause: `This machine cannot make an image for an ${engine.architecture} engine.`,
      remedy: 'Set sandbox.image to one that it has.',
    });
  }
  const archive = await debianRoot(packages, options);
  // The tag is part of `repo`, because Podman 4 ignores one that is given separately.
  const repo = `orchex-sandbox/base:${shortDigest(archive)}`;
  const image = await ensureImage(engine, repo, options, async () => {
    options.onProgress('Importing the base image');
    const request = { repo, changes: `LABEL ${LABEL}=image`, abortSignal: options.signal };
    try {
      await followProgress(await engine.docker.importImage(createReadStream(archive), request));
    } catch (error) {
      options.signal?.throwIfAborted();
      throw new EnvironmentError(
        `Cannot import ${archive}: ${reasonOf(error)}\nDelete it to have it made again.`,
      );
    }
  });
  return image.reference;
}

/** The path of a cached tar archive: a root file system of the host's own distribution, with the host's Node and npm. */
async function debianRoot(packages: string[], options: ImageOptions): Promise<string> {
  const suite = await hostSuite();
  const name = `root-${suite}-${shortDigest(...packages, process.version, process.arch)}.tar`;
  const path = join(cacheDirectory(options.env), 'images', name);
  const onWait = () => options.onProgress('Waiting for another process, which is fetching the packages');
  await withMachineLock(path, { onWait, signal: options.signal }, async () => {
    if (existsSync(path)) return;
    await mkdir(dirname(path), { recursive: true });
    const leftovers = (await readdir(dirname(path))).filter((file) => file.startsWith(`${name}.`));
    for (const file of leftovers) await rm(join(dirname(path), file), { force: true });
    // The name holds our pid, because the mmdebstrap of a killed process may still be writing to its own file.
    const partial = `${path}.${process.pid}.tar`;
    try {
      await bootstrap(suite, packages, partial, options);
      await rename(partial, path);
    } finally {
      await rm(partial, { force: true });
    }
  });
  return path;
}

async function bootstrap(
  suite: string,
  packages: string[],
  archive: string,
  options: ImageOptions,
): Promise<void> {
  const npm = hostNpm(options);
  options.onProgress(`Making a base image from the packages of ${suite}. This takes a minute or two, once.`);
  const sources = APT_SOURCES.map((name) => join('/etc/apt', name)).filter((path) => existsSync(path));
  await runProgram('mmdebstrap', options, [
    '--variant=apt',
    `--include=${packages.join(',')}`,
    ...LEFT_OUT.map((name) => `--dpkgopt=path-exclude=/usr/share/${name}/*`),
    ...[REMOVE_PASSWORDS, REMOVE_NAMES].map((hook) => `--customize-hook=${hook}`),
    suite,
    archive,
    ...sources,
  ]);
  const append = (source: string, target: string) =>
    runProgram('tar', options, [
      ...['--append', '--file', archive, '--owner=0', '--group=0', '--mode=go=rX'],
      ...[`--transform=s,^[^/]*,./usr/local/${target},S`, '-C', dirname(source), basename(source)],
    ]);
  await append(realpathSync(process.execPath), 'bin/node');
  await append(npm, 'lib/node_modules/npm');
  // Native add-ons are compiled against these.
  const headers = join(realpathSync(process.execPath), '../../include/node');
  if (existsSync(headers)) await append(headers, 'include/node');
}

async function hostSuite(): Promise<string> {
  const release = await readFile('/etc/os-release', 'utf8').catch(() => '');
  const suite = (/^UBUNTU_CODENAME="?(\w+)/m.exec(release) ??
    /^VERSION_CODENAME="?(\w+)/m.exec(release))?.[1];
  if (suite && existsSync('/etc/apt')) return suite;
  throw new EnvironmentError({
    code: 'image_choice',
    cause: 'Making an image from packages needs Debian or Ubuntu.',
    remedy: 'Set sandbox.image to an image that the engine has.',
  });
}

function hostNpm({ env }: ImageOptions): string {
  const onPath = findProgram('npm', env);
  const npm = [
    join(realpathSync(process.execPath), '../../lib/node_modules/npm'),
    ...(onPath ? [join(realpathSync(onPath), '../..')] : []),
  ].find((directory) => existsSync(join(directory, 'bin/npm-cli.js')));
  if (!npm)
    throw new EnvironmentError('Making an image from packages needs npm on this machine. Install it.');
  return realpathSync(npm);
}

async function runProgram(program: string, options: ImageOptions, args: string[]): Promise<void> {
  const path = findProgram(program, options.env);
  if (!path)
    throw new EnvironmentError(`Making an image from packages needs ${program}: apt-get install ${program}`);
  const { execa } = await import('execa');
  const child = execa(path, args, {
    env: systemProgramEnv(options.env),
    extendEnv: false,
    stdin: 'ignore',
    reject: false,
    cancelSignal: options.signal,
    // mmdebstrap must get the time to undo its mounts.
    forceKillAfterDelay: false,
  });
  createInterface({ input: child.stderr }).on('line', (line) => {
    if (/^I: .*\.\.\.$/.test(line)) options.onProgress(`  ${printableLine(line.slice(3, -3))}`);
  });
  const { failed, stderr } = await child;
  options.signal?.throwIfAborted();
  if (failed) {
    throw new EnvironmentError(
      `${program} failed:\n${printable(stderr.slice(-2000))}\nCheck that \`apt-get update\` works, and that the disk has room.`,
    );
  }
}
