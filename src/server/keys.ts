import { createHash, randomBytes, timingSafeEqual } from 'node:crypto';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { UsageError } from '../core/errors.js';
import { readDurableFile, writeDurableFile } from './durable-file.js';

const KEY_FORM = /^orchex_sk_[\w-]+$/;

export interface StoredKey {
  name: string;
  /** SHA-256, in hex. A key is long and random, so a slow hash would add nothing. */
  hash: string;
  createdAt?: string;
}

/** The server's keys: those in its data folder, and one from the environment. */
export class Keys {
  readonly #file: string;
  readonly #fromEnvironment: StoredKey[] = [];
  #loaded: { stamp: string; keys: StoredKey[] } | undefined;

  constructor(dataDirectory: string, environmentKey?: string) {
    this.#file = join(dataDirectory, 'keys.json');
    if (!environmentKey) return;
    if (!KEY_FORM.test(environmentKey))
      throw new UsageError(
        'ORCHEX_API_KEY must be orchex_sk_ and then letters or digits, such as orchex_sk_$(openssl rand -hex 24).',
      );
    this.#fromEnvironment.push({ name: 'ORCHEX_API_KEY', hash: hashOfKey(environmentKey) });
  }

  all(): StoredKey[] {
    return [...this.#fromEnvironment, ...this.#fromFile()];
  }

  find(key: string): StoredKey | undefined {
    const presented = Buffer.from(hashOfKey(key));
    return this.all().filter(({ hash }) => timingSafeEqual(Buffer.from(hash), presented))[0];
  }

  /** `undefined` once the key is revoked. */
  ofTenant(tenant: string): StoredKey | undefined {
    return this.all().find((key) => tenantOf(key) === tenant);
  }

  /** Returns the key, which is stored nowhere. */
  create(name: string): string {
    if (!/^[\w.-]{1,64}$/.test(name))
      throw new UsageError("A key's name is 1 to 64 letters, digits, dots, dashes or underscores.");
    if (this.all().some((key) => key.name === name))
      throw new UsageError(`There is a key named ${name} already. Revoke it, or choose another name.`);
    const key = `orchex_sk_${randomBytes(32).toString('base64url')}`;
    this.#write([...this.#fromFile(), { name, hash: hashOfKey(key), createdAt: new Date().toISOString() }]);
    return key;
  }

  revoke(name: string): void {
    const keys = this.#fromFile();
    if (!keys.some((key) => key.name === name))
      throw new UsageError(`There is no key named ${name}. \`orchex-sandbox keys list\` shows them.`);
    this.#write(keys.filter((key) => key.name !== name));
  }

  /** The file is read again when it changes, so that a revoked key stops working at once. */
  #fromFile(): StoredKey[] {
    const stats = statSync(this.#file, { throwIfNoEntry: false });
    const stamp = `${stats?.ino}:${stats?.ctimeMs}`;
    if (this.#loaded?.stamp !== stamp) {
      const saved = readDurableFile<{ formatVersion: 1; keys: StoredKey[] }>(this.#file);
      this.#loaded = { stamp, keys: saved?.keys ?? [] };
    }
    return this.#loaded.keys;
  }

  #write(keys: StoredKey[]): void {
    writeDurableFile(this.#file, { formatVersion: 1, keys });
  }
}

/** A key's tenant is the name under which its jobs, files and caches are kept apart from those of other keys. */
export function tenantOf({ hash }: StoredKey): string {
  return hashOfKey(hash).slice(0, 24);
}

function hashOfKey(key: string): string {
  return createHash('sha256').update(key).digest('hex');
}
