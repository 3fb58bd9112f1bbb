import { createReadStream } from 'node:fs';
import { isAbsolute, relative, resolve } from 'node:path';
import { decodeText } from '../decode-text.js';
import { LIMITS } from '../limits.js';
import { ManifestError } from './manifest-error.js';
import { ProjectFiles } from './project-files.js';

const DEFAULT_FILES = ['orchex.yaml', '.orchex/active/manifest.yaml', 'orchex.yml', 'orchex.json'];

const READ_FAILURES: Record<string, string> = {
  ENOENT: 'There is no such file.',
  EISDIR: 'This is a folder, not a manifest.',
  EACCES: 'You have no permission to read this file.',
};

function fileError(file: string, message: string, remedy: string): ManifestError {
  return new ManifestError([{ file, line: 0, column: 0, message, remedy }]);
}

export function tooLargeError(file: string): ManifestError {
  const message = `The manifest is larger than the limit of ${LIMITS.manifestBytes / 1024 ** 2} MiB.`;
  return fileError(file, message, 'Split it into several runs, or move long text into files under "reads".');
}

/** A file's name in messages: from the root if it is in the project. */
export function shownName(root: string, file: string): string {
  const path = resolve(root, file);
  const inside = relative(root, path);
  return inside === '' || inside.startsWith('..') || isAbsolute(inside) ? path : inside;
}

export function findManifest(root: string): string {
  const files = new ProjectFiles(root);
  for (const name of DEFAULT_FILES) {
    const link = files.firstLink(name);
    if (link && !(link.target && files.stat(link.target)?.isFile())) {
      const message = `${link.path} is a link, and not to a file of the project.`;
      throw fileError(name, message, 'To use it anyway, name the manifest on the command line.');
    }
    if (files.stat(name)) return name;
  }
  throw fileError(
    root,
    `There is no manifest here: none of ${DEFAULT_FILES.join(', ')}.`,
    'Write an orchex.yaml, name a manifest, or choose the project with -C DIR.',
  );
}

export async function readManifestFile(root: string, file: string): Promise<string> {
  const name = shownName(root, file);
  const chunks: Buffer[] = [];
  try {
    // A pipe has no size to ask for, so the read itself stops one byte past the limit.
    for await (const chunk of createReadStream(resolve(root, file), { end: LIMITS.manifestBytes })) {
      chunks.push(chunk);
    }
  } catch (error) {
    const { code = '', message } = error as NodeJS.ErrnoException;
    const remedy = `Check the path. A relative one starts at ${root}.`;
    throw fileError(name, READ_FAILURES[code] ?? `The file cannot be read: ${message}.`, remedy);
  }
  const bytes = Buffer.concat(chunks);
  if (bytes.length > LIMITS.manifestBytes) throw tooLargeError(name);
  return decodeText(bytes, name);
}
