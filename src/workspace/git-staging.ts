// Stores changed files as `git add` would, with line endings, encodings and filters. Git itself does that, on an index
// and a work tree of ours, so the user's stay untouched.
import { createWriteStream, mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { temporaryFolder } from '../core/files.js';
import { withPath } from '../core/full-disk.js';
import { shellQuote } from '../protocol/command.js';
import type { Artifact, FileEntry } from '../protocol/file-entry.js';
import { type BlobSource, chunksOf, readBlob } from './blob-store.js';
import { DiskView } from './disk.js';
import { runGit } from './host-git.js';
import { foldersAbove } from './tree.js';

/** The files through which a work tree tells git how to store others. */
const RULE_FILES = ['.gitattributes', '.gitignore'];

const SETTINGS = [
  'core.sparseCheckout=false',
  'index.sparse=false',
  'core.splitIndex=false',
  'core.fsync=objects,reference',
];

export interface Repository {
  /** The project's root. */
  root: string;
  top: string;
  gitFolder: string;
  /** The path from `top` to the project, with a slash at its end. */
  prefix: string;
  /** The commands that clean a file, by the filter's name. */
  filters: Map<string, { clean?: string; process?: string }>;
}

/** A private index that starts from a commit. */
export class StagingArea implements Disposable {
  readonly #folder = temporaryFolder('orchex-branch-');
  readonly #workTree = join(this.#folder.path, 'tree');
  readonly #emptyFolder = join(this.#folder.path, 'empty');
  /** The rule files that the staged changes have written or, with `null`, deleted. */
  readonly #rules = new Map<string, Buffer | null>();

  constructor(private readonly repository: Repository) {}

  async startFrom(commit: string): Promise<void> {
    for (const folder of [this.#workTree, this.#emptyFolder]) mkdirSync(folder);
    await this.#git(['read-tree', commit]);
  }

  /** Returns the paths that it left out, as `git add` would, because git ignores them. */
  async add(artifact: Artifact, source: BlobSource): Promise<string[]> {
    const { prefix } = this.repository;
    const changes = artifact.map(({ path, after }) => ({ path: prefix + path, after }));
    const written = changes.flatMap(({ path, after }) => (after ? path : []));
    const deleted = changes.flatMap(({ path, after }) => (after ? [] : path));
    for (const { path, after } of changes)
      if (RULE_FILES.includes(basename(path)))
        this.#rules.set(path, after && after.type !== 'symlink' ? await readBlob(source, after) : null);

    // The work tree is made anew each time, so that no file is written through an earlier change's link.
    rmSync(this.#workTree, { recursive: true });
    mkdirSync(this.#workTree);
    this.#writeRules(written);
    for (const { path, after } of changes) if (after) await this.#write(path, after, source);

    await this.#git(['update-index', '--force-remove', '-z', '--stdin'], deleted);
    // `./` keeps git from reading a leading colon as pathspec magic.
    const asked = written.map((path) => `./${path}`);
    const ignored = new Set(await this.#git(['check-ignore', '-z', '--stdin'], asked));
    const added = written.filter((path) => !ignored.has(`./${path}`));
    await this.#git(['update-index', '--add', '--replace', '-z', '--stdin'], added);
    return written.flatMap((path) => (ignored.has(`./${path}`) ? path.slice(prefix.length) : []));
  }

  /** The filter that the attributes name for each of the project's paths that has one. */
  async filtersOf(paths: string[]): Promise<Map<string, string>> {
    const { prefix } = this.repository;
    const fromTop = paths.map((path) => prefix + path);
    this.#writeRules(fromTop);
    const fields = await this.#git(['check-attr', '-z', '--stdin', 'filter'], fromTop);
    const named = paths.map((path, index) => [path, fields[3 * index + 2]!] as const);
    return new Map(named.filter(([, name]) => !['unspecified', 'unset', 'set'].includes(name)));
  }

  /** Returns the tree's id. A partial clone lacks most objects, which is no fault. */
  async writeTree(): Promise<string> {
    return (await this.#git(['write-tree', '--missing-ok']))[0]!.trim();
  }

  [Symbol.dispose](): void {
    this.#folder[Symbol.dispose]();
  }

  /** Writes the rule files above these paths: as staged, or else as the user's work tree has them. */
  #writeRules(paths: string[]): void {
    const disk = new DiskView(this.repository.top);
    const files = new Set(paths);
    for (const folder of new Set(paths.flatMap(foldersAbove)))
      for (const path of RULE_FILES.map((name) => folder + name)) {
        const onDisk = (): Buffer | null =>
          disk.stat(path)?.isFile() ? readFileSync(`${disk.root}/${path}`) : null;
        const rules = this.#rules.has(path) ? this.#rules.get(path) : onDisk();
        if (!rules || (files.has(path) && this.#rules.has(path))) continue;
        mkdirSync(join(this.#workTree, folder), { recursive: true });
        writeFileSync(join(this.#workTree, path), rules);
      }
  }

  async #write(path: string, entry: FileEntry, source: BlobSource): Promise<void> {
    const file = join(this.#workTree, path);
    mkdirSync(dirname(file), { recursive: true });
    if (entry.type === 'symlink') return symlinkSync(await readBlob(source, entry), file);
    const mode = entry.type === 'executable' ? 0o700 : 0o600;
    await pipeline(chunksOf(source.open(entry)), createWriteStream(file, { flags: 'wx', mode })).catch(
      (error: unknown) => Promise.reject(withPath(error, file)),
    );
  }

  /** Takes and returns records that end in a zero byte. */
  async #git(args: string[], paths?: string[]): Promise<string[]> {
    if (paths?.length === 0) return [];
    const { root, gitFolder } = this.repository;
    const output = await runGit(root, this.#workTree, args, {
      input: paths?.map((path) => `${path}\0`).join(''),
      env: {
        GIT_DIR: gitFolder,
        GIT_WORK_TREE: this.#workTree,
        GIT_INDEX_FILE: join(this.#folder.path, 'index'),
      },
      settings: [...SETTINGS, ...filterSettings(this.repository, this.#emptyFolder)],
    });
    return output.toString().split('\0');
  }
}

/**
 * Git starts a filter in the work tree. Ours holds a stream's files, which a filter could load as code, so each filter
 * is moved to the user's. It is also made required, since git would otherwise store the plain file if it failed.
 */
function filterSettings({ top, filters }: Repository, emptyFolder: string): string[] {
  return [...filters].flatMap(([name, { clean, process }]) => {
    // Git LFS cuts its input short if it finds a small file of the same name, so it runs where there is none.
    const isLfs = name === 'lfs' || /git[- ]lfs/.test(`${clean} ${process}`);
    const prelude = isLfs
      ? `cd ${shellQuote(emptyFolder)} || exit; GIT_WORK_TREE=$PWD; `
      : `cd ${shellQuote(top)} || exit; unset GIT_DIR GIT_WORK_TREE GIT_INDEX_FILE; `;
    return [
      `filter.${name}.required=true`,
      ...(clean ? [`filter.${name}.clean=${prelude.replaceAll('%', '%%')}${clean}`] : []),
      ...(process ? [`filter.${name}.process=${prelude}${process}`] : []),
    ];
  });
}
