import { existsSync, lstatSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { FILE_CHUNK_BYTES, type GitParams, type PathChanges } from '../calls.js';
import {
  type GitObject,
  gitObject,
  hexOf,
  smallObject,
  type TreeEntry,
  treeObjects,
  type Trees,
  uint32s,
  updateTrees,
  withChecksum,
  writePack,
} from './objects.js';
import { fileOnDisk, type StoredFile } from './stored-file.js';

const CONFIG = `[core]
\trepositoryformatversion = 0
\tfilemode = true
\tbare = false
\tcheckStat = minimal
\ttrustctime = false
[gc]
\tauto = 0
`;
/** The commit holds the files byte for byte, so git must compare them that way. */
const ATTRIBUTES = '* -text -eol -ident -filter -working-tree-encoding\n';
const STATE = '.git/orchex-packs';
const PACKS = '.git/objects/pack';
const MODES = { symlink: 0o120000, executable: 0o100755, file: 0o100644 };
const PACK = { minFiles: 8, maxPacks: 512, bytes: 4 * 1024 * 1024 };

interface FoundFile extends StoredFile {
  /** Every path in this module has one character for each byte, as in objects.ts. */
  path: string;
}

/** The content of some files that follow each other in git's order. No other pack has a path between them. */
interface FilePack {
  name: string;
  first: string;
  last: string;
  /** Joined by NULs, which loads several times faster than a list. */
  paths: string;
  count: number;
  /** Its part of git's index. */
  records: string;
  newest: number;
}

/**
 * The workspace's `.git`. The files' content is spread over many packs, which layers keep. A sandbox replaces
 * only the packs of the files that differ from its layer's, so no old version of a file stays readable.
 */
export class Repository {
  readonly #git: string;
  readonly #packFolder: string;
  #packs: FilePack[] = [];
  #trees: Trees = new Map();
  /** What a layer keeps of the pack folder, with the time at which each file was last changed. */
  #kept = new Map<string, number | undefined>();

  constructor(
    private readonly root: string,
    private readonly read = (path: string): StoredFile | undefined => fileOnDisk(`${root}/${path}`),
  ) {
    this.#git = `${root}/.git`;
    this.#packFolder = `${root}/${PACKS}`;
    const state = `${root}/${STATE}`;
    if (existsSync(state)) [this.#packs, this.#trees] = decodeState(readFileSync(state, 'latin1'));
    // The state names every file of the layer, also those that are hidden from this sandbox.
    rmSync(state, { force: true });
  }

  /** The folders that hold a stored file. */
  get folders(): string[] {
    return Array.from(this.#trees.keys(), (folder) => asText(folder).slice(0, -1));
  }

  /** Brings the packs up to date, given the paths that were written or removed since they were made. */
  storeFiles(changes: PathChanges): void {
    Array.from(this.storing(changes));
  }

  /** As `storeFiles`, one new pack at a time. All paths are from the root. */
  *storing({ written, removed }: PathChanges): Generator<{ paths: string[]; packFiles: string[] }> {
    mkdirSync(this.#packFolder, { recursive: true });
    const present = new Set(readdirSync(this.#packFolder));
    const changed = [...written, ...removed].map(asBytes);
    const isCurrent = ({ name, first, last }: FilePack): boolean =>
      filesOf(name).every((file) => present.has(file)) &&
      !changed.some((path) => path >= first && path <= last);
    const outdated = this.#packs.filter((pack) => !isCurrent(pack));
    const kept = this.#packs.filter((pack) => !outdated.includes(pack));
    // A lower layer may have left packs too. The history's is marked to be kept.
    const needed = new Set(kept.map(({ name }) => name));
    for (const file of present) {
      const name = file.slice(0, file.lastIndexOf('.'));
      if (!needed.has(name) && !present.has(`${name}.keep`)) rmSync(`${this.#packFolder}/${file}`);
    }

    const paths = new Set([...changed, ...outdated.flatMap((pack) => pack.paths.split('\0'))]);
    const entries = new Map<string, TreeEntry | undefined>(Array.from(paths, (path) => [path, undefined]));
    for (const path of removed) paths.delete(asBytes(path));
    const added: FilePack[] = [];
    for (const batch of this.#batches([...paths].sort(), kept)) {
      const pack = this.#store(batch, entries);
      added.push(pack);
      yield {
        paths: batch.map(({ path }) => asText(path)),
        packFiles: filesOf(pack.name).map((file) => `${PACKS}/${file}`),
      };
    }
    this.#packs = [...kept, ...added].sort((a, b) => (a.first < b.first ? -1 : 1));
    updateTrees(this.#trees, entries);
  }

  /** Notes the packs that are there now as those that a layer may keep. */
  notePacks(): void {
    this.#kept = new Map(readdirSync(this.#packFolder).map((file) => [file, this.#changedAt(file)]));
  }

  /** Makes HEAD, the index and the refs for the stored files. */
  commit({ tag, history }: GitParams): void {
    const objects = treeObjects(this.#trees);
    const add = (type: 'commit' | 'tag', text: string): string =>
      hexOf(objects[objects.push(smallObject(type, Buffer.from(text))) - 1]!.id);
    const tree = hexOf(this.#trees.get('')!.id);
    // The newest file's time, so that work and verify see the same commit.
    const time = Math.max(0, ...this.#packs.map(({ newest }) => newest));
    const person = `agent <agent@sandbox.invalid> ${time} +0000`;
    const parent = history ? `parent ${history.head}\n` : '';
    const head =
      history?.tree === tree
        ? history.head
        : add('commit', `tree ${tree}\n${parent}author ${person}\ncommitter ${person}\n\nSnapshot\n`);
    const tags =
      history?.tags ??
      (tag
        ? [[tag, add('tag', `object ${head}\ntype commit\ntag ${tag}\ntagger ${person}\n\n${tag}\n`)]]
        : []);
    if (history && !existsSync(`${this.#packFolder}/${history.pack}.pack`))
      throw new Error(
        'a setup command removed the history from .git. Leave that command out, or turn sandbox.history off.',
      );
    writePack(this.#packFolder, objects);

    for (const folder of ['info', 'refs/heads', 'refs/tags'])
      mkdirSync(`${this.#git}/${folder}`, { recursive: true });
    const files = {
      config: CONFIG,
      HEAD: 'ref: refs/heads/main\n',
      index: indexOf(this.#packs),
      'info/attributes': ATTRIBUTES,
      'info/exclude': 'node_modules/\n__pycache__/\n',
      'refs/heads/main': `${head}\n`,
      'packed-refs': tags.map(([name, id]) => `${id} refs/tags/${name}\n`).join(''),
      shallow: history?.shallow.map((id) => `${id}\n`).join('') ?? '',
    };
    for (const [name, content] of Object.entries(files))
      if (content.length > 0) writeFileSync(`${this.#git}/${name}`, content);
  }

  /** Leaves only the noted packs, as they were, so that nothing that a command did to `.git` reaches a layer. */
  reduceToPacks(): void {
    const keepOnly = (folder: string, isKept: (name: string) => boolean): void => {
      if (!lstatSync(folder, { throwIfNoEntry: false })?.isDirectory()) rmSync(folder, { force: true });
      mkdirSync(folder, { recursive: true });
      for (const name of readdirSync(folder))
        if (!isKept(name)) rmSync(`${folder}/${name}`, { recursive: true, force: true });
    };
    keepOnly(this.#git, (name) => name === 'objects');
    keepOnly(`${this.#git}/objects`, (name) => name === 'pack');
    keepOnly(
      this.#packFolder,
      (file) => this.#kept.has(file) && this.#kept.get(file) === this.#changedAt(file),
    );
  }

  /** Lets the sandboxes that start from a layer use its packs. Returns the file's path from the root. */
  saveState(): string {
    writeFileSync(`${this.root}/${STATE}`, encodeState(this.#packs, this.#trees), 'latin1');
    return STATE;
  }

  #changedAt(file: string): number | undefined {
    return lstatSync(`${this.#packFolder}/${file}`, { throwIfNoEntry: false })?.ctimeMs;
  }

  #store(batch: FoundFile[], entries: Map<string, TreeEntry | undefined>): FilePack {
    const blobs = batch.map(blobOf);
    const records = batch.map((file, index) => {
      const entry = { mode: MODES[file.type], id: blobs[index]!.id };
      entries.set(file.path, entry);
      return indexRecord(file, entry);
    });
    return {
      name: writePack(this.#packFolder, blobs),
      first: batch[0]!.path,
      last: batch.at(-1)!.path,
      paths: batch.map(({ path }) => path).join('\0'),
      count: batch.length,
      records: records.join(''),
      newest: batch.reduce((newest, { mtime }) => Math.max(newest, Math.floor(mtime)), 0),
    };
  }

  /** Neighbours share a pack, since they tend to change together. A large file gets its own. */
  *#batches(paths: string[], others: FilePack[]): Generator<FoundFile[]> {
    const maxFiles = Math.max(PACK.minFiles, paths.length / PACK.maxPacks);
    let batch: FoundFile[] = [];
    let bytes = 0;
    let passed = 0;
    for (const path of paths) {
      const file = this.read(asText(path));
      if (!file) continue;
      const passedBefore = passed;
      while (passed < others.length && others[passed]!.first < path) passed++;
      if (
        batch.length > 0 &&
        (batch.length >= maxFiles || bytes + file.size > PACK.bytes || passed > passedBefore)
      ) {
        yield batch;
        [batch, bytes] = [[], 0];
      }
      batch.push({ ...file, path });
      bytes += file.size;
    }
    if (batch.length > 0) yield batch;
  }
}

function asBytes(path: string): string {
  return Buffer.from(path).toString('latin1');
}

function asText(path: string): string {
  return Buffer.from(path, 'latin1').toString();
}

function filesOf(pack: string): string[] {
  return [`${pack}.pack`, `${pack}.idx`];
}

function blobOf({ size, chunks }: StoredFile): GitObject {
  return size > FILE_CHUNK_BYTES
    ? gitObject('blob', size, chunks)
    : smallObject('blob', Buffer.concat([...chunks()]));
}

/**
 * A line of JSON, and then the long strings, which load much faster without its escapes. V8's own format would not do,
 * since the supervisor's Node can be newer than the runner's.
 */
function encodeState(packs: FilePack[], trees: Trees): string {
  let body = '';
  const place = (text: string): number => ((body += text), text.length);
  const header = [
    packs.map((pack) => ({ ...pack, paths: place(pack.paths), records: place(pack.records) })),
    Array.from(trees, ([folder, { id, content }]) => [folder, id, place(content)]),
  ];
  return `${JSON.stringify(header)}\n${body}`;
}

function decodeState(state: string): [FilePack[], Trees] {
  let offset = state.indexOf('\n') + 1;
  const [packs, trees] = JSON.parse(state.slice(0, offset)) as [
    (Omit<FilePack, 'paths' | 'records'> & { paths: number; records: number })[],
    [folder: string, id: string, length: number][],
  ];
  const take = (length: number): string => state.slice(offset, (offset += length));
  return [
    packs.map((pack) => ({ ...pack, paths: take(pack.paths), records: take(pack.records) })),
    new Map(trees.map(([folder, id, length]) => [folder, { id, content: take(length) }])),
  ];
}

/** The time and size let git see that a file is unchanged without reading it. */
function indexRecord({ path, mtime, size }: FoundFile, { mode, id }: TreeEntry): string {
  const fields = uint32s([0, 0, mtime, 0, 0, 0, mode, 0, 0, size]).toString('latin1');
  const length = Math.min(path.length, 0xfff);
  const record = fields + id + String.fromCharCode(length >> 8, length & 0xff) + path;
  return record + '\0'.repeat(8 - (record.length % 8));
}

function indexOf(packs: FilePack[]): Buffer {
  const count = packs.reduce((sum, pack) => sum + pack.count, 0);
  return withChecksum(
    Buffer.concat([
      Buffer.from('DIRC'),
      uint32s([2, count]),
      Buffer.from(packs.map(({ records }) => records).join(''), 'latin1'),
    ]),
  );
}
