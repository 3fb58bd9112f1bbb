import type { Logger } from 'pino';
import type { BlobVault } from './blob-vault.js';
import type { Dispatcher } from './dispatcher.js';
import type { JobStore } from './job-store.js';
import type { Keys } from './keys.js';
import type { Policy } from './policy.js';

/** What the server's parts share. */
export interface ServerState {
  dataDirectory: string;
  policy: Policy;
  keys: Keys;
  jobs: JobStore;
  vault: BlobVault;
  dispatcher: Dispatcher;
  log: Logger;
  /** Aborts when the server is about to stop listening. */
  closing: AbortSignal;
}
