import { createHash } from 'node:crypto';
import { closeSync, constants, openSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import * as z from 'zod';
import { EnvironmentError, UsageError } from '../core/errors.js';
import { replaceFile } from '../core/files.js';
import { printableJson, printableLine } from '../core/text.js';
import type { ToolIntent } from '../protocol/agent.js';
import { lstatIfExists } from '../workspace/disk.js';

export const MAX_REPAIRS = 2;
const MAX_HISTORY = 50;
const MAX_ERROR_CHARS = 1000;

interface StoredTool {
  code: string;
  /** The file is not as we wrote it, so it is the user's. */
  isEdited: boolean;
  repairs: number;
}

interface ToolListing extends RegistryEntry {
  version: string;
  status: 'managed' | 'edited' | 'missing';
}

/** A project's generated tools. Every method is synchronous, so changes in one process cannot interleave. */
export class GeneratedTools {
  readonly #folder: GeneratedToolsFolder;

  constructor(root: string) {
    this.#folder = new GeneratedToolsFolder(root);
  }

  /** `undefined` where the tool has to be written: it has no file, or ours is for another intent. */
  find(name: string, intent: ToolIntent): StoredTool | undefined {
    const code = this.#folder.read(`${name}.mjs`);
    if (code === undefined) return undefined;
    const entry = readRegistry(this.#folder).find((tool) => tool.name === name);
    if (!entry || !isOurs(code, entry)) return { code, isEdited: true, repairs: 0 };
    if (entry.history.at(-1)!.intentHash !== hashOfIntent(intent)) return undefined;
    return { code, isEdited: false, repairs: entry.repairs };
  }

  /** Keeps a new version, unless the file is the user's by now. With `error`, it is a repair. Returns the file's text. */
  save(name: string, intent: ToolIntent, body: string, error?: string): string {
    const present = this.find(name, intent);
    if (present?.isEdited) return present.code;
    const entries = readRegistry(this.#folder);
    const entry = entries.find((tool) => tool.name === name);
    const last = entry?.history.at(-1);
    const intentHash = hashOfIntent(intent);
    const isSame = last?.intentHash === intentHash;
    const [major = 0, minor = 0] = last?.version.split('.').map(Number) ?? [];
    const version = isSame ? `${major}.${minor + 1}` : `${major + 1}.0`;
    const code = `${header(intent, intentHash, version)}\n\n${body.trim()}\n`;
    const again = error === undefined ? 'restored' : 'repaired';
    const revision: Revision = {
      version,
      time: new Date().toISOString(),
      reason: isSame ? again : last ? 'changed' : 'created',
      intentHash,
      contentHash: hashOfText(code),
      error: error?.slice(0, MAX_ERROR_CHARS),
    };
    this.#folder.write(`${name}.mjs`, code);
    writeRegistry(this.#folder, [
      ...entries.filter((other) => other !== entry),
      {
        name,
        intent: intent.intent,
        docsUrl: intent.docsUrl,
        repairs: isSame ? entry!.repairs + Number(error !== undefined) : 0,
        history: [...(entry?.history ?? []), revision].slice(-MAX_HISTORY),
      },
    ]);
    return code;
  }

  list(): ToolListing[] {
    return readRegistry(this.#folder)
      .map((entry): ToolListing => {
        const code = this.#folder.read(`${entry.name}.mjs`);
        const status = code === undefined ? 'missing' : isOurs(code, entry) ? 'managed' : 'edited';
        return { ...entry, version: entry.history.at(-1)!.version, status };
      })
      .sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  history(name: string): Revision[] {
    return entryNamed(readRegistry(this.#folder), name).history;
  }

  /** Gives one tool, or all, their repairs back. Returns their names. */
  reset(name?: string): string[] {
    const entries = readRegistry(this.#folder);
    const chosen = name === undefined ? entries : [entryNamed(entries, name)];
    for (const entry of chosen) entry.repairs = 0;
    if (chosen.length > 0) writeRegistry(this.#folder, entries);
    return chosen.map((entry) => entry.name);
  }
}

function entryNamed(entries: RegistryEntry[], name: string): RegistryEntry {
  const entry = entries.find((tool) => tool.name === name);
  if (!entry)
    throw new UsageError(`There is no generated tool "${name}". \`tools list\` shows those there are.`);
  return entry;
}

function header({ intent }: ToolIntent, intentHash: string, version: string): string {
  // These two end a comment in JavaScript, as a newline does.
  const line = printableLine(intent.trim()).replace(/[\u2028\u2029]/g, ' ');
  return [
    '// Written by a model for orchex-sandbox. Once you edit this file, it is never overwritten.',
    '// managed: true',
    `// intent: ${line}`,
    `// intent-hash: ${intentHash}`,
    `// version: ${version}`,
  ].join('\n');
}

function isOurs(code: string, { history }: RegistryEntry): boolean {
  return history.at(-1)!.contentHash === hashOfText(code);
}

function hashOfIntent({ intent, inputs = {}, docsUrl }: ToolIntent): string {
  const sorted = Object.entries(inputs).sort(([a], [b]) => (a < b ? -1 : 1));
  return hashOfText(JSON.stringify([intent, sorted, docsUrl ?? null]));
}

/** A checkout that changes the line endings is no edit. */
function hashOfText(text: string): string {
  return createHash('sha256').update(text.replace(/\r+\n/g, '\n')).digest('hex');
}

const REGISTRY_FILE = 'registry.json';

const revisionSchema = z.object({
  version: z.string().regex(/^\d{1,9}\.\d{1,9}$/),
  time: z.string(),
  reason: z.enum(['created', 'changed', 'repaired', 'restored']),
  intentHash: z.string(),
  contentHash: z.string(),
  /** What the version before it threw. */
  error: z.string().optional(),
});
const entrySchema = z.object({
  name: z.string().regex(/^[\w-]{1,64}$/),
  intent: z.string(),
  docsUrl: z.string().optional(),
  repairs: z.int().nonnegative(),
  /** Oldest first. The last is the file's. */
  history: z.array(revisionSchema).min(1),
});
const registrySchema = z.object({ formatVersion: z.literal(1), tools: z.array(entrySchema) });

type Revision = z.infer<typeof revisionSchema>;
type RegistryEntry = z.infer<typeof entrySchema>;

function readRegistry(folder: GeneratedToolsFolder): RegistryEntry[] {
  const text = folder.read(REGISTRY_FILE);
  try {
    return text === undefined ? [] : registrySchema.parse(JSON.parse(text)).tools;
  } catch (cause) {
    throw new EnvironmentError(
      `${join(folder.path, REGISTRY_FILE)} is damaged, or from a newer version. Restore it, or delete it: the tools beside it then count as edited.`,
      { cause },
    );
  }
}

function writeRegistry(folder: GeneratedToolsFolder, tools: RegistryEntry[]): void {
  folder.write(REGISTRY_FILE, `${printableJson({ formatVersion: 1, tools })}\n`);
}

const MAX_FILE_BYTES = 4 * 1024 * 1024;

/** `.orchex/tools/`. A repository can ship links there, and none is followed. */
class GeneratedToolsFolder {
  readonly path: string;

  constructor(root: string) {
    this.path = join(root, '.orchex', 'tools');
  }

  read(name: string): string | undefined {
    if (!this.#holds(name)) return undefined;
    const file = openSync(join(this.path, name), constants.O_RDONLY | constants.O_NOFOLLOW);
    try {
      return readFileSync(file, 'utf8');
    } finally {
      closeSync(file);
    }
  }

  write(name: string, text: string): void {
    this.#holds(name);
    replaceFile(join(this.path, name), text);
  }

  /** Throws where the file, or a folder above it, is anything but what it should be. */
  #holds(name: string): boolean {
    for (const folder of [dirname(this.path), this.path])
      if (lstatIfExists(folder)?.isDirectory() === false)
        throw new EnvironmentError(
          `${folder} is a link or a file. Remove it, so that generated tools stay in the project.`,
        );
    const path = join(this.path, name);
    const stats = lstatIfExists(path);
    if (stats && (!stats.isFile() || stats.size > MAX_FILE_BYTES))
      throw new EnvironmentError(
        `${path} must be a plain file of at most ${MAX_FILE_BYTES} bytes, and no link. Replace or remove it.`,
      );
    return stats !== undefined;
  }
}
