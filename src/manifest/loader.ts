import { createReadStream } from 'node:fs';
import { isAbsolute, relative, resolve } from 'node:path';
import { LIMITS } from '../core/limits.js';
import { decodeText, printableLine } from '../core/text.js';
import { adviceFor } from './advice.js';
import { checkContextBudget, type ContextWindow } from './context-budget.js';
import type { Manifest } from './manifest.js';
import { checkOwnership } from './ownership.js';
import { ManifestError, type ManifestProblem, type ReportProblem } from './problems.js';
import { ProjectFiles } from './project-files.js';
import { resolveManifest } from './resolver.js';
import { countStreams, objectSource, type Source, tooManyStreamsError, yamlSource } from './source.js';
import { checkGraph, checkShape } from './structure.js';

export { ManifestError, type ManifestProblem };

export interface LoadedManifest {
  manifest: Manifest;
  /** Absolute. */
  file?: string;
  /** One line each, safe to print. */
  warnings: string[];
}

export interface ManifestOptions {
  root: string;
  /** Named in messages. A relative path starts at `root`. */
  file?: string;
  contextWindow?: ContextWindow;
}

/** Reads `file`, or the project's default manifest. A relative path starts at `root`. */
export async function loadManifest(
  root: string,
  file?: string,
  options: Pick<ManifestOptions, 'contextWindow'> = {},
): Promise<LoadedManifest> {
  const project = resolve(root);
  const chosen = file ?? findManifest(project);
  return parseManifest(await readManifestFile(project, chosen), { ...options, root: project, file: chosen });
}

/** Takes YAML or JSON text, or the same data as an object. Throws one `ManifestError` with every problem. */
export async function parseManifest(
  input: string | object,
  options: ManifestOptions,
): Promise<LoadedManifest> {
  const root = resolve(options.root);
  const problems: ManifestProblem[] = [];
  const source = sourceOf(input, options.file ? shownName(root, options.file) : 'manifest', problems);
  const report: ReportProblem = (at, message, remedy) =>
    problems.push({ ...source.locate(at), message, remedy });
  const files = new ProjectFiles(root);

  const { top, declared } = checkShape(source, report);
  const families = checkGraph(declared, report);
  const { manifest, resolved } = resolveManifest(top, declared, files, report);
  const warnings = [
    ...checkOwnership(manifest, resolved, families, report),
    ...(await checkContextBudget(resolved, files, options.contextWindow, report)),
    ...resolved.flatMap(adviceFor),
  ].map(printableLine);
  if (problems.length > 0) throw new ManifestError(problems);
  return { manifest, ...(options.file && { file: resolve(root, options.file) }), warnings };
}

function sourceOf(input: string | object, file: string, problems: ManifestProblem[]): Source {
  if (typeof input !== 'string') return objectSource(input, file, LIMITS.manifestBytes);
  if (input.length > LIMITS.manifestBytes) throw tooLargeError(file);
  const text = decodeText(Buffer.from(input), file);
  const count = countStreams(text);
  if (count > LIMITS.streams) throw tooManyStreamsError({ file, line: 1, column: 1 }, count);
  return yamlSource(text, file, problems);
}

const DEFAULT_FILES = ['orchex.yaml', '.orchex/active/manifest.yaml', 'orchex.yml', 'orchex.json'];

const READ_FAILURES: Record<string, string> = {
  ENOENT: 'There is no such file.',
  EISDIR: 'This is a folder, not a manifest.',
  EACCES: 'You have no permission to read this file.',
};

function fileError(file: string, message: string, remedy: string): ManifestError {
  return new ManifestError([{ file, line: 0, column: 0, message, remedy }]);
}

function tooLargeError(file: string): ManifestError {
  const message = `The manifest is larger than the limit of ${LIMITS.manifestBytes / 1024 ** 2} MiB.`;
  return fileError(file, message, 'Split it into several runs, or move long text into files under "reads".');
}

/** A file's name in messages: from the root if it is in the project. */
function shownName(root: string, file: string): string {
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

/** The project's default manifest, if it has one. */
export function existingManifest(root: string): string | undefined {
  try {
    return findManifest(root);
  } catch (error) {
    // Only "there is none" is reported against the root itself.
    if (error instanceof ManifestError && error.problems[0]?.file === root) return undefined;
    throw error;
  }
}
