// The image of a project's own Dockerfile: what it starts from, what it may copy, and when it is built again.
import { randomUUID } from 'node:crypto';
import { readFile, realpath, stat } from 'node:fs/promises';
import { isAbsolute, posix, relative, resolve, sep } from 'node:path';
import type { Readable } from 'node:stream';
import { UsageError } from '../../../core/errors.js';
import { shortDigest } from '../../../core/files.js';
import { printableLine } from '../../../core/text.js';
import type { DockerfileOptions } from '../../../manifest/manifest.js';
import { codeOf } from '../../../protocol/error-details.js';
import { readBlob } from '../../../workspace/blob-store.js';
import { filterTree, readThroughLinks, treeDigest } from '../../../workspace/tree.js';
import { archiveOf, fileEntry } from '../../archive.js';
import type { SnapshotFiles } from '../../provider.js';
import { type Engine, reasonOf } from '../engine/engine.js';
import { buildContext, buildImage } from './build.js';
import { namedImage, withDefaultTag } from './default-image.js';
import { withoutHeredocs } from './heredocs.js';
import { ensureImage, findImage, type Image, type ImageOptions, parseImageReference } from './image.js';
import { foreignPlatform } from './platform.js';

/** The Dockerfile is added to the context under this name, since the snapshot may leave it out. */
const NAME_IN_CONTEXT = '.orchex.Dockerfile';

export interface ProjectImageOptions extends ImageOptions {
  root: string;
  /** The build context as a tar archive. It comes from the snapshot, so no build sees a hidden file. */
  archive?: () => Readable;
  /** Names the content of `archive`. Without it, a Dockerfile that copies files is built every time. */
  archiveDigest?: string;
  /** Reads a file of the snapshot, which is all that a server has of the project. */
  fromSnapshot?: (path: string) => Promise<Buffer | undefined>;
  /** Builds the image under this name, even if the engine has one. */
  tag?: string;
  withoutCache?: boolean;
}

interface DockerfileFacts {
  /** The images that it starts from or copies from. Any that we cannot work out is left to the builder. */
  bases: string[];
  /** Whether the result depends on the build context. */
  copiesFiles: boolean;
  stages: string[];
}

export async function dockerfileImage(
  engine: Engine,
  path: string,
  options: ProjectImageOptions & DockerfileOptions,
): Promise<Image> {
  const written = await readProjectFile(options, path).catch((error: unknown) => {
    const reason = codeOf(error) === 'ENOENT' ? 'there is no such file' : reasonOf(error);
    throw new UsageError(
      `Cannot read sandbox.dockerfile "${printableLine(path)}": ${reason}. Give a path from the project's root. ` +
        'A server gets no file that is hidden or git-ignored.',
    );
  });
  const { target, context = '' } = options;
  const foreign = foreignPlatform(engine, options.platform);
  const text = withoutHeredocs(withDefaultTag(written, foreign));
  const args = Object.fromEntries(
    Object.entries(options.args ?? {}).map(([name, value]) => [name, withDefaultTag(value, foreign)]),
  );
  const { bases, copiesFiles, stages } = readDockerfile(text, { args, target });
  refuseUnreadable(path, text);
  if (target !== undefined && !stages.includes(target.toLowerCase()))
    throw new UsageError(
      printableLine(
        `${path} has no stage "${target}". Remove the target from sandbox.dockerfile${stages.length > 0 ? `, or use one of: ${stages.join(', ')}` : ''}.`,
      ),
    );
  // The bases are pulled here, not by the builder, so that the user's logins and our error messages apply.
  const baseIds: string[] = [];
  for (const base of bases) baseIds.push((await namedImage(engine, base, options)).id);

  const archive = copiesFiles ? options.archive : undefined;
  const ignored = archive ? await readDockerignore(options, path, context) : '';
  const archiveDigest = archive ? (options.archiveDigest ?? randomUUID()) : '';
  const inputs = [text, JSON.stringify([args, target]), ignored, archiveDigest, ...baseIds];
  if (foreign) inputs.push(foreign);
  const { tag = `orchex-sandbox/dockerfile:${shortDigest(...inputs)}`, withoutCache } = options;
  async function build(): Promise<void> {
    const admits = await dockerignoreFilter(ignored);
    // The builder drops a Dockerfile that .dockerignore lists, so `COPY .` does not bring ours in.
    const files = { [NAME_IN_CONTEXT]: text, '.dockerignore': `${NAME_IN_CONTEXT}\n.dockerignore\n` };
    const project = archive && { archive: archive(), admits };
    const title = printableLine(path);
    await buildImage(
      engine,
      {
        title,
        tag,
        context: await buildContext(files, project),
        dockerfile: NAME_IN_CONTEXT,
        args,
        target,
        withoutCache,
      },
      options,
    );
  }
  if (options.tag === undefined) return ensureImage(engine, tag, options, build);
  await build();
  return (await findImage(engine, tag))!;
}

function refuseUnreadable(path: string, text: string): void {
  const name = printableLine(path);
  if (/\r(?!\n)/.test(text) && !text.trimEnd().includes('\n'))
    throw new UsageError(`${name} ends its lines with CR, which no builder reads. Save it with LF or CRLF.`);
  if (text.includes('\0'))
    throw new UsageError(`${name} holds NUL bytes, so it is UTF-16 or binary. Save it as UTF-8.`);
  if (!/^[ \t]*from\b/im.test(text))
    throw new UsageError(`${name} has no FROM line. Start it with one, such as FROM orchex-sandbox/default.`);
}

function readDockerignore(
  options: ProjectImageOptions,
  dockerfile: string,
  context: string,
): Promise<string> {
  return readProjectFile(options, `${dockerfile}.dockerignore`)
    .catch(() => readProjectFile(options, posix.join(context, '.dockerignore')))
    .catch((error: NodeJS.ErrnoException) => {
      if (error.code === 'ENOENT') return '';
      throw new UsageError(`Cannot read .dockerignore: ${reasonOf(error)}. Make it a plain file.`);
    });
}

/** The disk is asked only for a file that is hidden or ignored. */
async function readProjectFile({ root, fromSnapshot }: ProjectImageOptions, path: string): Promise<string> {
  const content = (await fromSnapshot?.(path)) ?? (await readFromDisk(root, path));
  return content.toString().replace(/^\uFEFF/, '');
}

async function readFromDisk(root: string, path: string): Promise<Buffer> {
  const real = await realpath(resolve(root, path));
  const inside = relative(await realpath(root), real);
  if (inside.split(sep)[0] === '..' || isAbsolute(inside)) throw new Error('it is outside the project');
  // Reading a pipe or a device might never end.
  if (!(await stat(real)).isFile()) throw new Error('it is not a plain file');
  return readFile(real);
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

/** Reads up to the end of the `target` stage, where the builder stops too. */
export function readDockerfile(
  text: string,
  { args: given, target }: DockerfileOptions = {},
): DockerfileFacts {
  const instructions = text
    .replace(/^[ \t]*#.*\r?\n/gm, '')
    .replace(/\\[ \t]*\r?\n/g, ' ')
    .split('\n');
  const args = new Map<string, string>();
  const stages = new Set<string>();
  const bases = new Set<string>();
  let copiesFiles = false;
  let isInStage = false;

  const addBase = (written: string) => {
    const name = written.replace(
      /\$\{(\w+)\}|\$(\w+)/g,
      (whole, a?: string, b?: string) => args.get(a ?? b ?? '') ?? whole,
    );
    if (!stages.has(name.toLowerCase()) && !/^(\d+|scratch)$/i.test(name) && parseImageReference(name))
      bases.add(name);
  };
  for (const instruction of instructions) {
    const [keyword = '', ...words] = instruction.trim().split(/\s+/);
    const operands = words.filter((word) => !word.startsWith('--'));
    if (/^arg$/i.test(keyword) && !isInStage) {
      for (const [, name = '', fallback] of words.join(' ').matchAll(/(\w+)(?:=["']?([^\s"']*))?/g)) {
        const value = given && Object.hasOwn(given, name) ? given[name] : fallback;
        if (value !== undefined) args.set(name, value);
      }
    } else if (/^from$/i.test(keyword)) {
      if (target !== undefined && stages.has(target.toLowerCase())) break;
      isInStage = true;
      addBase(operands[0] ?? '');
      if (operands[2]) stages.add(operands[2].toLowerCase());
    } else if (/^(copy|add)$/i.test(keyword)) {
      const from = words.find((word) => word.startsWith('--from='));
      if (from) addBase(from.slice('--from='.length));
      else copiesFiles = true;
    }
  }
  return { bases: [...bases], copiesFiles, stages: [...stages] };
}

/** A snapshot, or one folder of it, as a Dockerfile's build context. */
export function snapshotContext(
  { tree, source }: SnapshotFiles,
  { context }: DockerfileOptions = {},
): Pick<ProjectImageOptions, 'archive' | 'archiveDigest' | 'fromSnapshot'> {
  const prefix = context === undefined ? '' : `${context}/`;
  const files = filterTree(tree, (path) => path.startsWith(prefix));
  if (context !== undefined && files.size === 0)
    throw new UsageError(
      `The context of sandbox.dockerfile, "${printableLine(context)}", holds no file of the project. ` +
        "Give a folder from the project's root. If git ignores it, add it to sandbox.include.",
    );
  return {
    archive: () =>
      archiveOf(Array.from(files, ([path, entry]) => fileEntry(path.slice(prefix.length), entry, source))),
    archiveDigest: shortDigest(prefix, treeDigest(files)),
    fromSnapshot: (path) =>
      readThroughLinks({ tree, read: (each) => readBlob(source, tree.get(each)!) }, path),
  };
}
