// A landing and its record are separate writes. The landing's journal holds a receipt until the record is made, so
// whoever opens the project after a kill can finish both.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { EnvironmentError } from '../core/errors.js';
import type { Delivery } from '../core/events.js';
import { refuseWindows, replaceFile, writeJsonFile } from '../core/files.js';
import { runIfKilled } from '../core/processes.js';
import type { Artifact } from '../protocol/file-entry.js';
import { recoverLandings } from '../workspace/landing.js';
import { combine } from '../workspace/tree.js';
import { Ledger } from './ledger.js';
import { eventsFile, parseEvents, RUN_ID, runIds, summaryFile, summaryOf } from './past-runs.js';
import { isObject, lockProject, ProjectStore, readStored } from './project.js';

const PINO_INFO = 30;

export interface Receipt {
  runId: string;
  feature: string;
  deliveries: Delivery[];
  /** Set by `apply`: the project's latest run at that time. */
  appliedAfter?: string;
}

/** The run that `apply` last wrote, and the project's latest run at that time. */
interface LastApply {
  formatVersion: 1;
  runId: string;
  after: string;
}

interface OpenProject extends Disposable {
  store: ProjectStore;
  /** What became of the landings that a killed process had left unfinished. */
  warnings: string[];
}

/** Locks the project and recovers its unfinished landings. If this process is killed, a helper recovers its own. */
export async function openProject(root: string): Promise<OpenProject> {
  refuseWindows();
  const store = new ProjectStore(root);
  store.create();
  const lock = await lockProject(store);
  const guard = runIfKilled('recoverer.js', root);
  const dispose = (): void => {
    guard[Symbol.dispose]();
    lock[Symbol.dispose]();
  };
  try {
    return { store, warnings: await recover(store), [Symbol.dispose]: dispose };
  } catch (error) {
    dispose();
    throw error;
  }
}

/** Recovers unfinished landings, unless a run is working in the project: then the landing is that run's own. */
export async function recoverProject(store: ProjectStore): Promise<void> {
  if (!existsSync(store.journals) || readdirSync(store.journals).length === 0) return;
  store.create();
  using lock = await lockProject(store, { isBrief: true }).catch((error: unknown) => {
    if (!(error instanceof EnvironmentError)) throw error;
    return undefined;
  });
  if (lock) await recover(store);
}

/** Notes in the ledger that the streams have landed, so that the next run skips them. */
export function recordLanding(
  store: ProjectStore,
  { runId, feature, deliveries, appliedAfter }: Receipt,
): void {
  const ledger = new Ledger(store, feature);
  for (const { streamId, attemptId, fingerprint, depRuns, summary, grants, ...delivery } of deliveries) {
    const artifact = wholeChangeOf(delivery);
    ledger.write(streamId, {
      runId,
      attemptId,
      fingerprint,
      depRuns,
      artifact,
      summary,
      grants,
      landed: true,
    });
  }
  if (appliedAfter === undefined) return;
  const applied: LastApply = { formatVersion: 1, runId, after: appliedAfter };
  writeJsonFile(lastApplyFile(store), applied, undefined, { durable: true });
}

/** All that a stream has changed, also before the feedback that this artifact answers. */
export function wholeChangeOf({ earlier, artifact }: Pick<Delivery, 'earlier' | 'artifact'>): Artifact {
  return earlier ? combine([earlier, artifact]) : artifact;
}

export function lastApply(store: ProjectStore): LastApply | undefined {
  return readStored<LastApply>(lastApplyFile(store), {
    isWhole: ({ runId, after }) => RUN_ID.test(runId) && typeof after === 'string',
    remedy: 'It says which run was applied last. Name the run that you mean, or delete the file.',
  });
}

function lastApplyFile(store: ProjectStore): string {
  return join(store.state, 'last-apply.json');
}

async function recover(store: ProjectStore): Promise<string[]> {
  const recovered = await recoverLandings(store.root, {
    blobs: store.blobs,
    journalDirectory: store.journals,
    onLanded(receipt) {
      if (!isReceipt(receipt)) return;
      recordLanding(store, receipt);
      if (receipt.appliedAfter === undefined) addToRunRecord(store, receipt);
    },
  });
  return recovered.map(({ id, outcome }) => `The interrupted landing ${id} was ${outcome}.`);
}

/** Adds the `landed` events that the run did not get to write. */
function addToRunRecord(store: ProjectStore, { runId, deliveries }: Receipt): void {
  const file = eventsFile(store, runId);
  if (!runIds(store).includes(runId) || !existsSync(file)) return;
  const text = readFileSync(file, 'utf8');
  const lines = text.slice(0, text.lastIndexOf('\n') + 1);
  const recorded = parseEvents(lines).flatMap((event) => (event.type === 'landed' ? event.streamId : []));
  const added = deliveries
    .filter(({ streamId }) => !recorded.includes(streamId))
    .map(
      (delivery) =>
        `${JSON.stringify({ level: PINO_INFO, type: 'landed', ...delivery, time: Date.now() })}\n`,
    );
  const whole = lines + added.join('');
  replaceFile(file, whole, { durable: true });
  const summary = summaryOf(store, runId, parseEvents(whole));
  if (summary) writeJsonFile(summaryFile(store, runId), summary, 2, { durable: true });
}

/** A journal can arrive with a cloned repository, and these ids become paths. */
function isReceipt(value: unknown): value is Receipt {
  if (!isObject(value)) return false;
  const { runId, deliveries } = value as Receipt;
  return (
    RUN_ID.test(runId) &&
    Array.isArray(deliveries) &&
    deliveries.every(({ streamId }) => /^[\w.-]+$/.test(streamId))
  );
}
