import {
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  type Stats,
  writeFileSync,
} from 'node:fs';
import { deserialize, serialize } from 'node:v8';
import { FILE_CHUNK_BYTES, type GitParams, type PathChanges } from '../../protocol/runner-calls.js';
import { readChunk } from '../files/transfer.js';
import { statOf } from '../files/walk.js';
import { type GitObject, gitObject, hexOf, smallObject, withChecksum, words, writePack } from './pack.js';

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
const STATE = 'orchex-packs';
const PACK = { leastFiles: 64, mostPacks: 256, bytes: 4 * 1024 * 1024 };

/**
 * One file: its path, a NUL, and the fixed part of its record in git's index, as one character for each byte.
 * Such strings sort as git wants them, and thousands of them load in a few milliseconds.
 */
type Entry = string;
const FIXED_BYTES = 62;

interface FoundFile {
  path: string;
  file: string;
  stats: Stats;
}

interface FilePack {
  name: string;
  entries: Entry[];
}

/**
 * The workspace's `.git`. The files' content is spread over many packs, which layers keep. A sandbox replaces
 * only the packs of the files that differ from its layer's, so no old version of a file stays readable.
 */
export class Repository {
  readonly #git: string;
  readonly #packFolder: string;
  #packs: FilePack[] = [];
  /** What a layer keeps of the pack folder, with the time at which each file was last changed. */
  #kept = new Map<string, number | undefined>();

  constructor(private readonly root: string) {
    this.#git = `${root}/.git`;
    this.#packFolder = `${this.#git}/objects/pack`;
    const state = `${this.#git}/${STATE}`;
    if (existsSync(state)) this.#packs = deserialize(readFileSync(state)) as FilePack[];
    // It names every file of the layer, and a sandbox may be meant to see only some.
    rmSync(state, { force: true });
  }

  /** Brings the packs up to date, given the paths that were written or removed since they were made. */
  storeFiles({ written, removed }: PathChanges): void {
    mkdirSync(this.#packFolder, { recursive: true });
    const present = new Set(readdirSync(this.#packFolder));
    const paths = new Set([...written, ...removed].map(asBytes));
    const isCurrent = ({ name, entries }: FilePack): boolean =>
      filesOf(name).every((file) => present.has(file)) && !entries.some((entry) => paths.has(pathOf(entry)));
    const outdated = this.#packs.filter((pack) => !isCurrent(pack));
    this.#packs = this.#packs.filter((pack) => !outdated.includes(pack));
    // Packs of files with the same content have the same name.
    const inUse = new Set(this.#packs.map(({ name }) => name));
    for (const { name, entries } of outdated) {
      for (const entry of entries) paths.add(pathOf(entry));
      if (!inUse.has(name))
        for (const file of filesOf(name)) rmSync(`${this.#packFolder}/${file}`, { force: true });
    }

    for (const path of removed) paths.delete(asBytes(path));
    for (const batch of this.#batches([...paths].sort())) {
      const blobs = batch.map(({ file, stats }) => blobOf(file, stats));
      const entries = batch.map(({ path, stats }, index) => entryOf(path, stats, blobs[index]!.id));
      this.#packs.push({ name: writePack(this.#packFolder, blobs), entries });
    }
  }

  /** Notes the packs that are there now as those that a layer may keep. */
  notePacks(): void {
    this.#kept = new Map(readdirSync(this.#packFolder).map((file) => [file, this.#changedAt(file)]));
  }

  /** Makes HEAD, the index and the refs for the stored files. */
  commit({ tag, history }: GitParams): void {
    const entries = this.#packs.flatMap((pack) => pack.entries).sort();
    const objects = treesOf(entries);
    const add = (type: 'commit' | 'tag', text: string): string =>
      hexOf(objects[objects.push(smallObject(type, Buffer.from(text))) - 1]!.id);
    const tree = hexOf(objects.at(-1)!.id);
    // The newest file's time, so that work and verify see the same commit.
    const time = entries.reduce((newest, entry) => Math.max(newest, wordOf(entry, 8)), 0);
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
      index: indexOf(entries),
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

  /** Lets the sandboxes that start from this container's layer use its packs. */
  saveState(): void {
    writeFileSync(`${this.#git}/${STATE}`, serialize(this.#packs));
  }

  #changedAt(file: string): number | undefined {
    return lstatSync(`${this.#packFolder}/${file}`, { throwIfNoEntry: false })?.ctimeMs;
  }

  /** Neighbours share a pack, since they tend to change together. A large file gets its own. */
  *#batches(paths: string[]): Generator<FoundFile[]> {
    const mostFiles = Math.max(PACK.leastFiles, paths.length / PACK.mostPacks);
    let batch: FoundFile[] = [];
    let bytes = 0;
    for (const path of paths) {
      const file = `${this.root}/${Buffer.from(path, 'latin1').toString()}`;
      const stats = statOf(file);
      if (!stats || stats.isDirectory()) continue;
      if (batch.length >= mostFiles || (batch.length > 0 && bytes + stats.size > PACK.bytes)) {
        yield batch;
        [batch, bytes] = [[], 0];
      }
      batch.push({ path, file, stats });
      bytes += stats.size;
    }
    if (batch.length > 0) yield batch;
  }
}

function asBytes(path: string): string {
  return Buffer.from(path).toString('latin1');
}

function filesOf(pack: string): string[] {
  return [`${pack}.pack`, `${pack}.idx`];
}

function blobOf(file: string, { size }: Stats): GitObject {
  if (size <= FILE_CHUNK_BYTES) return smallObject('blob', readChunk(file, 0));
  return gitObject('blob', size, function* () {
    for (let offset = 0; offset < size; offset += FILE_CHUNK_BYTES) yield readChunk(file, offset);
  });
}

/** The time and size let git see that a file is unchanged without reading it. */
function entryOf(path: string, stats: Stats, id: string): Entry {
  const mode = stats.isSymbolicLink() ? 0o120000 : stats.mode & 0o100 ? 0o100755 : 0o100644;
  const fields = words([0, 0, stats.mtimeMs / 1000, 0, 0, 0, mode, 0, 0, stats.size]).toString('latin1');
  const length = Math.min(path.length, 0xfff);
  return `${path}\0${fields}${id}${String.fromCharCode(length >> 8, length & 0xff)}`;
}

function pathOf(entry: Entry): string {
  return entry.slice(0, -FIXED_BYTES - 1);
}

/** The number at that offset of the fixed part. */
function wordOf(entry: Entry, offset: number): number {
  let number = 0;
  for (let byte = 0; byte < 4; byte++)
    number = number * 256 + entry.charCodeAt(entry.length - FIXED_BYTES + offset + byte);
  return number;
}

function indexOf(entries: Entry[]): Buffer {
  const padding = '\0'.repeat(8);
  const records = entries.map(
    (entry) => entry.slice(-FIXED_BYTES) + pathOf(entry) + padding.slice((entry.length - 1) % 8),
  );
  return withChecksum(
    Buffer.concat([Buffer.from('DIRC'), words([2, entries.length]), Buffer.from(records.join(''), 'latin1')]),
  );
}

/** A tree for each folder, and the root's last. */
function treesOf(sorted: Entry[]): GitObject[] {
  const trees: GitObject[] = [];
  let next = 0;
  const treeOf = (folder: string): string => {
    let content = '';
    while (sorted[next]?.startsWith(folder)) {
      const entry = sorted[next]!;
      const name = entry.slice(folder.length, -FIXED_BYTES - 1);
      const child = name.slice(0, name.indexOf('/') + 1);
      if (child) content += `40000 ${child.slice(0, -1)}\0${treeOf(folder + child)}`;
      else {
        content += `${wordOf(entry, 24).toString(8)} ${name}\0${entry.slice(-22, -2)}`;
        next++;
      }
    }
    trees.push(smallObject('tree', Buffer.from(content, 'latin1')));
    return trees.at(-1)!.id;
  };
  treeOf('');
  return trees;
}
