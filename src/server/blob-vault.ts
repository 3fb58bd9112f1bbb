import { mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { setImmediate as breathe } from 'node:timers/promises';
import pLimit from 'p-limit';
import { remember } from '../core/memoize.js';
import { BlobStore, isHash } from '../workspace/blob-store.js';
import { flush } from '../workspace/disk.js';

const BLOCK_BYTES = 4096;
const FLUSHES_AT_ONCE = 4;

/** File contents, in a store of its own for each key: knowing another's hash gives nothing. */
export class BlobVault {
  readonly #used = new Map<string, { bytes: number }>();

  constructor(private readonly folder: string) {}

  of(tenant: string): BlobStore {
    return new BlobStore(join(this.folder, tenant));
  }

  /**
   * Adds to the tenant's store what `fill` adds to an empty one, also if it then fails. Content gets its name only
   * once it would outlast a power cut: a file that was cut short would never be sent again.
   */
  async receive<T>(tenant: string, fill: (incoming: BlobStore) => Promise<T>): Promise<T> {
    const folder = join(this.folder, tenant);
    if (mkdirSync(folder, { recursive: true, mode: 0o700 })) flush(this.folder);
    const incoming = mkdtempSync(join(folder, 'incoming-'));
    const keep = async (hash: string): Promise<void> => {
      const file = await open(join(incoming, hash));
      await file.sync().finally(() => file.close());
      renameSync(join(incoming, hash), join(folder, hash));
    };
    try {
      return await fill(new BlobStore(incoming));
    } finally {
      await pLimit(FLUSHES_AT_ONCE)
        .map(readdirSync(incoming).filter(isHash), keep)
        .finally(() => rmSync(incoming, { recursive: true, force: true }));
      flush(folder);
    }
  }

  /** Counts `bytes` against the tenant's room. Returns false, counting nothing, if they do not fit. */
  reserve(tenant: string, bytes: number, room: number): boolean {
    const used = remember(this.#used, tenant, () => ({ bytes: 0 }));
    const needed = Math.max(bytes, BLOCK_BYTES);
    if (used.bytes + needed > room) return false;
    used.bytes += needed;
    return true;
  }

  /** Removes what has not been used since `time`, and counts the rest anew. */
  async expire(time: number): Promise<void> {
    for (const tenant of namesIn(this.folder)) {
      let bytes = 0;
      for (const [index, name] of namesIn(join(this.folder, tenant)).entries()) {
        if (index % 500 === 0) await breathe();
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
