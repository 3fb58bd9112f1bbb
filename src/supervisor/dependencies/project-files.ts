import { posix } from 'node:path';
import { messageOf } from '../../protocol/error-details.js';
import { StreamError } from '../../errors.js';
import type { ProjectFiles } from './dependency-plan.js';

const MAX_LINKS = 8;

/** Follows links within the project. Nothing, if the path leads to no file. */
async function readBytes(project: ProjectFiles, path: string): Promise<Buffer | undefined> {
  for (let links = 0; links < MAX_LINKS && project.tree.has(path); links++) {
    const content = await project.read(path);
    if (project.tree.get(path)?.type !== 'symlink') return content;
    path = posix.join(posix.dirname(path), content.toString());
  }
  return undefined;
}

export async function readText(project: ProjectFiles, path: string): Promise<string | undefined> {
  const bytes = await readBytes(project, path);
  // PowerShell's `pip freeze > requirements.txt` writes UTF-16.
  return (
    bytes && new TextDecoder(bytes[0] === 0xff && bytes[1] === 0xfe ? 'utf-16le' : 'utf-8').decode(bytes)
  );
}

/** An absent file is empty. */
export async function readParsed(
  project: ProjectFiles,
  path: string,
  parse: (text: string) => unknown,
): Promise<Record<string, unknown>> {
  const text = await readText(project, path);
  try {
    return text === undefined ? {} : fields(parse(text));
  } catch (error) {
    const cause = messageOf(error).split('\n')[0];
    throw new StreamError(
      'dependency',
      `${path} cannot be parsed (${cause}). Correct it, so that its dependencies can be installed.`,
    );
  }
}

/** Copies a file, or a folder's files. */
export async function copyInto(
  files: Map<string, Buffer>,
  project: ProjectFiles,
  path: string,
): Promise<void> {
  const folder = `${path.replace(/\/$/, '')}/`;
  const paths = project.tree.has(path)
    ? [path]
    : [...project.tree.keys()].filter((other) => other.startsWith(folder));
  for (const each of paths) {
    const content = await readBytes(project, each);
    if (content) files.set(each, content);
  }
}

export function withoutUrlCredentials(text: string): string {
  return text.replace(/(https?:\/\/)[^\s/"']*@/g, '$1');
}

export function fields(value: unknown): Record<string, unknown> {
  return typeof value === 'object' ? { ...value } : {};
}

export function strings(value: unknown): string[] {
  return [value].flat().filter((item) => typeof item === 'string');
}
