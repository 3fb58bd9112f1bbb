import { readFile, writeFile } from 'node:fs/promises';
import type { Readable } from 'node:stream';
import { secretForms } from '../core/secret-forms.js';
import { type BlobSource, chunksOf, hashOf } from './blob-store.js';
import type { Tree } from './tree.js';

/** Finds secrets as they are and in their common encodings, with or without line breaks. */
export class SecretScanner {
  /** One character per byte, as the content is read. */
  private readonly forms: string[];
  private readonly overlap: number;

  constructor(secrets: readonly string[]) {
    const forms = secretForms(secrets).map((form) => withoutLineBreaks(Buffer.from(form)));
    this.forms = [...new Set(forms)].filter((form) => form !== '');
    this.overlap = Math.max(0, ...this.forms.map((form) => form.length));
  }

  get isIdle(): boolean {
    return this.forms.length === 0;
  }

  isInText(text: string): boolean {
    return !this.isIdle && this.isIn(withoutLineBreaks(Buffer.from(text)));
  }

  async isInContent(content: Buffer | Readable): Promise<boolean> {
    let window = '';
    for await (const chunk of chunksOf(content)) {
      window = window.slice(-this.overlap) + withoutLineBreaks(chunk);
      if (this.isIn(window)) return true;
    }
    return false;
  }

  private isIn(window: string): boolean {
    return this.forms.some((form) => window.includes(form));
  }
}

/** The files that hold one of the secrets. `cacheFile` lists the content found clean, which is not read again. */
export async function pathsHolding(
  secrets: readonly string[],
  { tree, source }: { tree: Tree; source: BlobSource },
  cacheFile: string,
): Promise<string[]> {
  const scanner = new SecretScanner(secrets);
  if (scanner.isIdle) return [];
  const header = `formatVersion: 1 ${hashOf(Buffer.from(JSON.stringify(secrets))).slice(0, 16)}`;
  const [savedHeader, ...saved] = (await readFile(cacheFile, 'utf8').catch(() => '')).split('\n');
  const known = new Set(savedHeader === header ? saved : []);
  const clean = new Set<string>();
  const found: string[] = [];
  for (const [path, entry] of tree) {
    if (known.has(entry.hash) || !(await scanner.isInContent(source.open(entry)))) clean.add(entry.hash);
    else found.push(path);
  }
  // A list that is cut short or not saved costs only time.
  if ([...clean].some((hash) => !known.has(hash)))
    await writeFile(cacheFile, [header, ...clean].join('\n')).catch(() => {});
  return found;
}

function withoutLineBreaks(bytes: Buffer): string {
  return bytes.toString('latin1').replace(/[\r\n]+/g, '');
}
