// Builds images from Dockerfiles: the project's own, and the default one.
import { randomUUID } from 'node:crypto';
import { readFile, realpath, stat } from 'node:fs/promises';
import { isAbsolute, posix, relative, resolve, sep } from 'node:path';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import type { Pack } from 'tar-stream';
import { cacheDirectory } from '../../../core/directories.js';
import { EnvironmentError, UsageError } from '../../../core/errors.js';
import { shortDigest } from '../../../core/files.js';
import { printable, printableLine } from '../../../core/text.js';
import { treeDigest } from '../../../workspace/tree.js';
import { archiveOf, fileEntry } from '../../archive.js';
import type { SnapshotFiles } from '../../provider.js';
import { type Engine, labels, reasonOf } from '../engine/engine.js';
import { ensureImage, followProgress, type Image, type ImageOptions, parseImageReference } from './image.js';
import { pulledImage } from './pull.js';
import { ImageUses } from './uses.js';

/** The Dockerfile is added to the context under this name, since the snapshot may leave it out. */
const NAME_IN_CONTEXT = '.orchex.Dockerfile';
const KEPT_OUTPUT_CHARACTERS = 3000;

export interface ProjectImageOptions extends ImageOptions {
  root: string;
  /** The snapshot as a tar archive, with paths relative to the root. Hidden files are not in it, so no build sees them. */
  context?: () => Readable;
  /** Names the content of `context`. Without it, a Dockerfile that copies files is built every time. */
  contextDigest?: string;
}

export interface Build {
  /** For messages. */
  title: string;
  tag: string;
  /** A tar archive. */
  context: Readable;
  /** The Dockerfile's path in the context. */
  dockerfile: string;
  args?: Record<string, string>;
}

interface DockerfileFacts {
  /** The images that it starts from or copies from. Any that we cannot work out is left to the builder. */
  bases: string[];
  /** Whether the result depends on the build context. */
  copiesFiles: boolean;
}

export async function dockerfileImage(
  engine: Engine,
  path: string,
  options: ProjectImageOptions,
): Promise<Image> {
  const text = await readProjectFile(options.root, path).catch((error: unknown) => {
    throw new UsageError(
      `Cannot read sandbox.dockerfile "${printableLine(path)}": ${reasonOf(error)}. Give a path from the project's root.`,
    );
  });
  const { bases, copiesFiles } = readDockerfile(text);
  // The bases are pulled here, not by the builder, so that the user's logins and our error messages apply.
  const baseIds: string[] = [];
  for (const base of bases) baseIds.push((await pulledImage(engine, base, options)).id);

  const context = copiesFiles ? options.context : undefined;
  const ignored = context ? await readDockerignore(options.root, path) : '';
  const contextDigest = context ? (options.contextDigest ?? randomUUID()) : '';
  const tag = `orchex-sandbox/dockerfile:${shortDigest(text, ignored, contextDigest, ...baseIds)}`;
  return ensureImage(engine, tag, options, async () => {
    const admits = await dockerignoreFilter(ignored);
    // The builder drops a Dockerfile that .dockerignore lists, so `COPY .` does not bring ours in.
    const files = { [NAME_IN_CONTEXT]: text, '.dockerignore': `${NAME_IN_CONTEXT}\n.dockerignore\n` };
    const project = context && { archive: context(), admits };
    const title = printableLine(path);
    await buildImage(
      engine,
      { title, tag, context: await buildContext(files, project), dockerfile: NAME_IN_CONTEXT },
      options,
    );
  });
}

function readDockerignore(root: string, dockerfile: string): Promise<string> {
  return readProjectFile(root, `${dockerfile}.dockerignore`)
    .catch(() => readProjectFile(root, '.dockerignore'))
    .catch((error: NodeJS.ErrnoException) => {
      if (error.code === 'ENOENT') return '';
      throw new UsageError(`Cannot read .dockerignore: ${reasonOf(error)}. Make it a plain file.`);
    });
}

async function readProjectFile(root: string, path: string): Promise<string> {
  const real = await realpath(resolve(root, path));
  const inside = relative(await realpath(root), real);
  if (inside.split(sep)[0] === '..' || isAbsolute(inside)) throw new Error('it is outside the project');
  // Reading a pipe or a device might never end.
  if (!(await stat(real)).isFile()) throw new Error('it is not a plain file');
  return (await readFile(real, 'utf8')).replace(/^\uFEFF/, '');
}

export async function buildImage(engine: Engine, build: Build, options: ImageOptions): Promise<void> {
  options.onProgress(`Building ${build.title}`);
  let output = '';
  const steps: string[] = [];
  let isOurStep = false;
  try {
    const response = await engine.docker.buildImage(build.context, {
      t: build.tag,
      dockerfile: build.dockerfile,
      buildargs: { ...(engine.isPrivate && proxySettings(options)), ...build.args },
      labels: labels('image'),
      forcerm: true,
      // The private engine has no bridge, so a step reaches the network as the host does or not at all.
      ...(engine.isPrivate && { networkmode: 'host' }),
      abortSignal: options.signal,
    });
    await followProgress(response, ({ stream = '' }) => {
      output = (output + stream).slice(-KEPT_OUTPUT_CHARACTERS);
      // Only images that this build made may be pruned later. The base and cached steps may be the user's.
      if (/^step \d+\/\d+/i.test(stream)) isOurStep = !/^step \S+ ?: from /i.test(stream);
      if (/^ ?-+> Using cache/.test(stream)) isOurStep = false;
      if (isOurStep) steps.push(...(/^ ?-+> ([0-9a-f]{12,})\s*$/.exec(stream)?.slice(1) ?? []));
      if (/^step \d+\/\d+/i.test(stream))
        options.onProgress(`  ${printableLine(stream.trim().slice(0, 100))}`);
    });
  } catch (error) {
    options.signal?.throwIfAborted();
    // oxlint-disable-next-line no-control-regex
    const lastOutput = printable(output.replace(/\u001b\[\d*m/g, '').trim());
    throw new EnvironmentError(`Cannot build ${build.title}: ${reasonOf(error)}\n${lastOutput}`.trim(), {
      cause: error,
    });
  } finally {
    build.context.destroy();
    const uses = new ImageUses(engine, cacheDirectory(options.env));
    for (const id of steps) await uses.mark(id);
  }
}

/** The proxy variables, as build arguments. Docker predefines them, and keeps them out of the image and its history. */
function proxySettings({ env }: ImageOptions): Record<string, string> {
  const settings = Object.entries(env).filter(([name, value]) => value && /^(https?|no)_proxy$/i.test(name));
  return Object.fromEntries(settings) as Record<string, string>;
}

/** A tar archive of the given text files, and of the entries of `project.archive` that `project.admits`. */
export async function buildContext(
  files: Record<string, string>,
  project?: { archive: Readable; admits(path: string): boolean },
): Promise<Readable> {
  const tar = await import('tar-stream');
  const pack = tar.pack();
  for (const [name, text] of Object.entries(files))
    pack.entry({ name, mode: 0o644, mtime: new Date(0) }, text);

  const copyProject = async (output: Pack) => {
    if (!project) return;
    const entries = tar.extract();
    pipeline(project.archive, entries).catch((error: Error) => entries.destroy(error));
    for await (const entry of entries) {
      const { header } = entry;
      if (!project.admits(header.name)) entry.resume();
      else if (header.type === 'file') await pipeline(entry, output.entry(header));
      else {
        output.entry(header, '');
        entry.resume();
      }
    }
  };
  copyProject(pack).then(
    () => pack.finalize(),
    (error: Error) => pack.destroy(error),
  );
  return Readable.from(pack, { objectMode: false });
}

/** Whether a path belongs in a build context. Applying `.dockerignore` is the client's job, not the builder's. */
export async function dockerignoreFilter(text: string): Promise<(path: string) => boolean> {
  const { default: ignore } = await import('ignore');
  // Unlike git's, these patterns start at the root, and a later one can bring back a file of an ignored folder.
  const rules = text
    .split('\n')
    .map((line) => line.trim())
    .filter((line) => line && !line.startsWith('#'))
    .map((line) => ({
      admits: line.startsWith('!'),
      pattern: ignore({ ignorecase: false, allowRelativePaths: true }).add(
        `/${normalizePath(line.replace(/^!\s*/, ''))}`,
      ),
    }));
  return (name) => {
    const path = normalizePath(name);
    if (path === '' || path === '.dockerignore') return false;
    return rules.findLast((rule) => rule.pattern.ignores(path))?.admits ?? true;
  };
}

function normalizePath(path: string): string {
  return posix.resolve('/', path).slice(1);
}

export function readDockerfile(text: string): DockerfileFacts {
  const instructions = text
    .replace(/^[ \t]*#.*\r?\n/gm, '')
    .replace(/\\[ \t]*\r?\n/g, ' ')
    .split('\n');
  const args = new Map<string, string>();
  const stages = new Set(['scratch']);
  const bases = new Set<string>();
  let copiesFiles = false;
  let isInStage = false;

  const addBase = (written: string) => {
    const name = written.replace(
      /\$\{(\w+)\}|\$(\w+)/g,
      (whole, a?: string, b?: string) => args.get(a ?? b ?? '') ?? whole,
    );
    if (!stages.has(name.toLowerCase()) && !/^\d+$/.test(name) && parseImageReference(name)) bases.add(name);
  };
  for (const instruction of instructions) {
    const [keyword = '', ...words] = instruction.trim().split(/\s+/);
    const operands = words.filter((word) => !word.startsWith('--'));
    if (/^arg$/i.test(keyword) && !isInStage) {
      for (const [, name = '', value = ''] of instruction.matchAll(/(\w+)=["']?([^\s"']*)/g))
        args.set(name, value);
    } else if (/^from$/i.test(keyword)) {
      isInStage = true;
      addBase(operands[0] ?? '');
      if (operands[2]) stages.add(operands[2].toLowerCase());
    } else if (/^(copy|add)$/i.test(keyword)) {
      const from = words.find((word) => word.startsWith('--from='));
      if (from) addBase(from.slice('--from='.length));
      else copiesFiles = true;
    }
  }
  return { bases: [...bases], copiesFiles };
}

/** A snapshot as a Dockerfile's build context. */
export function snapshotContext({
  tree,
  source,
}: SnapshotFiles): Pick<ProjectImageOptions, 'context' | 'contextDigest'> {
  return {
    context: () => archiveOf(Array.from(tree, ([path, entry]) => fileEntry(path, entry, source))),
    contextDigest: treeDigest(tree),
  };
}
