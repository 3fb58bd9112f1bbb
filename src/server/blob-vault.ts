import { mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { flush } from '../core/files.js';
import { remember } from '../core/memoize.js';
import { BlobStore, isHash } from '../workspace/blob-store.js';

const BLOCK_BYTES = 4096;

/** Uploaded file contents. Each key has a store of its own, so a hash gives no access to another key's file. */
export class BlobVault {
  readonly #used = new Map<string, { bytes: number }>();

  constructor(private readonly folder: string) {}

  of(tenant: string): BlobStore {
    return new BlobStore(join(this.folder, tenant));
  }

  /**
   * Lets `fill` write to an empty store, and moves what it wrote into the tenant's store, even if it then fails.
   * A file is flushed before it is moved: one that a power cut had truncated would never be uploaded again.
   */
  async receive<T>(tenant: string, fill: (incoming: BlobStore) => Promise<T>): Promise<T> {
    const folder = join(this.folder, tenant);
    if (mkdirSync(folder, { recursive: true, mode: 0o700 })) flush(this.folder);
    const incoming = mkdtempSync(join(folder, 'incoming-'));
    const store = new BlobStore(incoming);
    const keep = async (): Promise<void> => {
      const hashes = readdirSync(incoming).filter(isHash);
      await store.flush(hashes);
      for (const hash of hashes) renameSync(join(incoming, hash), join(folder, hash));
    };
    try {
      return await fill(store);
    } finally {
      await keep().finally(() => rmSync(incoming, { recursive: true, force: true }));
      flush(folder);
    }
  }

  /** Counts `bytes` against the tenant's quota. Returns false, counting nothing, if they do not fit. */
  reserve(tenant: string, bytes: number, quota: number): boolean {
    const used = remember(this.#used, tenant, () => ({ bytes: 0 }));
    const needed = Math.max(bytes, BLOCK_BYTES);
    if (used.bytes + needed > quota) return false;
    used.bytes += needed;
    return true;
  }

  /** Takes back what `reserve` counted for a file that was not stored. */
  release(tenant: string, bytes: number): void {
    const used = this.#used.get(tenant)!;
    used.bytes = Math.max(0, used.bytes - Math.max(bytes, BLOCK_BYTES));
  }

  /** Removes what has not been used since `time`, and counts the rest anew. */
  async expire(time: number): Promise<void> {
    for (const tenant of namesIn(this.folder)) {
      let bytes = 0;
      for (const [index, name] of namesIn(join(this.folder, tenant)).entries()) {
        // A large store must not hold up requests.
        if (index % 500 === 0) await setImmediate();
        const path = join(this.folder, tenant, name);
        const stats = statSync(path, { throwIfNoEntry: false });
        if (stats && stats.mtimeMs < time) rmSync(path, { recursive: true, force: true });
        else bytes += Math.max(stats?.size ?? 0, BLOCK_BYTES);
      }
      this.#used.set(tenant, { bytes });
    }
  }
}

function namesIn(folder: string): string[] {
  return statSync(folder, { throwIfNoEntry: false }) ? readdirSync(folder) : [];
}
