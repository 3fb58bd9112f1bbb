/** The tools that a model wrote for a project, in `.orchex/tools/`, and the registry of their versions. */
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
const MAX_FILE_BYTES = 4 * 1024 * 1024;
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
  /** Oldest first. The last one is what the file holds. */
  history: z.array(revisionSchema).min(1),
});
const registrySchema = z.object({ formatVersion: z.literal(1), tools: z.array(entrySchema) });

type Revision = z.infer<typeof revisionSchema>;
type RegistryEntry = z.infer<typeof entrySchema>;

interface StoredTool {
  code: string;
  /** The user has changed the file, so it is never overwritten. */
  isEdited: boolean;
  repairs: number;
}

interface ToolListing extends RegistryEntry {
  version: string;
  status: 'managed' | 'edited' | 'missing';
}

/** Every method is synchronous, so changes in one process cannot interleave. */
export class GeneratedTools {
  readonly #folder: string;

  constructor(root: string) {
    this.#folder = join(root, '.orchex', 'tools');
  }

  /** `undefined` if the tool has to be generated: it has no file, or its file was generated for another intent. */
  find(name: string, intent: ToolIntent): StoredTool | undefined {
    const code = this.#read(`${name}.mjs`);
    if (code === undefined) return undefined;
    const entry = this.#readRegistry().find((tool) => tool.name === name);
    if (!entry || !isUnedited(code, entry)) return { code, isEdited: true, repairs: 0 };
    if (entry.history.at(-1)!.intentHash !== hashOfIntent(intent)) return undefined;
    return { code, isEdited: false, repairs: entry.repairs };
  }

  /** Saves a new version, unless the user has edited the file. With `error`, it is a repair. Returns the file's text. */
  save(name: string, intent: ToolIntent, body: string, error?: string): string {
    const present = this.find(name, intent);
    if (present?.isEdited) return present.code;
    const entries = this.#readRegistry();
    const entry = entries.find((tool) => tool.name === name);
    const last = entry?.history.at(-1);
    const intentHash = hashOfIntent(intent);
    const isSameIntent = last?.intentHash === intentHash;
    const [major = 0, minor = 0] = last?.version.split('.').map(Number) ?? [];
    const version = isSameIntent ? `${major}.${minor + 1}` : `${major + 1}.0`;
    const code = `${header(intent, intentHash, version)}\n\n${body.trim()}\n`;
    const again = error === undefined ? 'restored' : 'repaired';
    const revision: Revision = {
      version,
      time: new Date().toISOString(),
      reason: isSameIntent ? again : last ? 'changed' : 'created',
      intentHash,
      contentHash: hashOfText(code),
      error: error?.slice(0, MAX_ERROR_CHARS),
    };
    this.#write(`${name}.mjs`, code);
    this.#writeRegistry([
      ...entries.filter((other) => other !== entry),
      {
        name,
        intent: intent.intent,
        docsUrl: intent.docsUrl,
        repairs: isSameIntent ? entry!.repairs + Number(error !== undefined) : 0,
        history: [...(entry?.history ?? []), revision].slice(-MAX_HISTORY),
      },
    ]);
    return code;
  }

  list(): ToolListing[] {
    return this.#readRegistry()
      .map((entry): ToolListing => {
        const code = this.#read(`${entry.name}.mjs`);
        const status = code === undefined ? 'missing' : isUnedited(code, entry) ? 'managed' : 'edited';
        return { ...entry, version: entry.history.at(-1)!.version, status };
      })
      .sort((a, b) => (a.name < b.name ? -1 : 1));
  }

  history(name: string): Revision[] {
    return entryNamed(this.#readRegistry(), name).history;
  }

  /** Sets the count of repairs to zero, for one tool or for all. Returns their names. */
  reset(name?: string): string[] {
    const entries = this.#readRegistry();
    const chosen = name === undefined ? entries : [entryNamed(entries, name)];
    for (const entry of chosen) entry.repairs = 0;
    if (chosen.length > 0) this.#writeRegistry(entries);
    return chosen.map((entry) => entry.name);
  }

  #readRegistry(): RegistryEntry[] {
    const text = this.#read(REGISTRY_FILE);
    try {
      return text === undefined ? [] : registrySchema.parse(JSON.parse(text)).tools;
    } catch (cause) {
      throw new EnvironmentError(
        `${join(this.#folder, REGISTRY_FILE)} is damaged, or from a newer version. Restore it, or delete it: the tools beside it then count as edited.`,
        { cause },
      );
    }
  }

  #writeRegistry(tools: RegistryEntry[]): void {
    this.#write(REGISTRY_FILE, `${printableJson({ formatVersion: 1, tools })}\n`);
  }

  #read(name: string): string | undefined {
    if (!this.#checkFile(name)) return undefined;
    const file = openSync(join(this.#folder, name), constants.O_RDONLY | constants.O_NOFOLLOW);
    try {
      return readFileSync(file, 'utf8');
    } finally {
      closeSync(file);
    }
  }

  #write(name: string, text: string): void {
    this.#checkFile(name);
    replaceFile(join(this.#folder, name), text);
  }

  /** Whether the file exists. Throws unless it is a small plain file in real folders: a repository can ship links. */
  #checkFile(name: string): boolean {
    for (const folder of [dirname(this.#folder), this.#folder])
      if (lstatIfExists(folder)?.isDirectory() === false)
        throw new EnvironmentError(
          `${folder} is a link or a file. Remove it, so that generated tools stay in the project.`,
        );
    const path = join(this.#folder, name);
    const stats = lstatIfExists(path);
    if (stats && (!stats.isFile() || stats.size > MAX_FILE_BYTES))
      throw new EnvironmentError(
        `${path} must be a plain file of at most ${MAX_FILE_BYTES} bytes, and no link. Replace or remove it.`,
      );
    return stats !== undefined;
  }
}

function entryNamed(entries: RegistryEntry[], name: string): RegistryEntry {
  const entry = entries.find((tool) => tool.name === name);
  if (!entry)
    throw new UsageError(`There is no generated tool "${name}". \`tools list\` shows those there are.`);
  return entry;
}

function header({ intent }: ToolIntent, intentHash: string, version: string): string {
  // U+2028 and U+2029 end a JavaScript comment, as a newline does.
  const line = printableLine(intent.trim()).replace(/[\u2028\u2029]/g, ' ');
  return [
    '// Written by a model for orchex-sandbox. Once you edit this file, it is never overwritten.',
    '// managed: true',
    `// intent: ${line}`,
    `// intent-hash: ${intentHash}`,
    `// version: ${version}`,
  ].join('\n');
}

function isUnedited(code: string, { history }: RegistryEntry): boolean {
  return history.at(-1)!.contentHash === hashOfText(code);
}

function hashOfIntent({ intent, inputs = {}, docsUrl }: ToolIntent): string {
  const sorted = Object.entries(inputs).sort(([a], [b]) => (a < b ? -1 : 1));
  return hashOfText(JSON.stringify([intent, sorted, docsUrl ?? null]));
}

/** Ignores line endings, since a checkout may change them. */
function hashOfText(text: string): string {
  return createHash('sha256').update(text.replace(/\r+\n/g, '\n')).digest('hex');
}
