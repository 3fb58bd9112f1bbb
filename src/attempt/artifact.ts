// What leaves a work sandbox, and what becomes of it when the attempt is cut short.

import type { Failure } from '../core/events.js';
import type { EnvironmentRequest, Services } from '../environment/sandboxes.js';
import { type Artifact, sameEntry } from '../protocol/file-entry.js';
import type { BlobStore } from '../workspace/blob-store.js';
import { checkArtifact } from '../workspace/gate.js';
import { SecretScanner } from '../workspace/secret-scanner.js';
import type { Tree } from '../workspace/tree.js';

/** Returns the artifact if it may land, and throws otherwise. Its content must be in the store already. */
export async function passGate(
  artifact: Artifact,
  { stream, tree, snapshot }: EnvironmentRequest,
  { blobs, broker }: Pick<Services, 'blobs' | 'broker'>,
): Promise<Artifact> {
  const { secrets } = broker.redactor;
  try {
    const runByGit = artifact.length > 0 ? await snapshot.pathsRunByGit() : [];
    await checkArtifact(artifact, {
      owns: stream.owns,
      base: tree,
      hide: stream.sandbox.hide,
      runByGit,
      notCheckedOut: snapshot.notCheckedOut,
      blobs,
      secrets,
    });
    // Replaces old content that was damaged in the store. If the user has edited the file too, landing says so.
    for (const { before } of artifact) if (before) await snapshot.pin([before]).catch(() => {});
    // A checkpoint or a result is about to name this content.
    await blobs.flush(artifact.flatMap(({ after }) => after?.hash ?? []));
    return artifact;
  } catch (error) {
    // The store must not keep a refused file that holds a secret.
    const scanner = new SecretScanner(secrets);
    for (const { after } of scanner.isIdle ? [] : artifact)
      if (after && blobs.has(after.hash) && (await scanner.isInContent(blobs.open(after))))
        blobs.remove(after.hash);
    throw error;
  }
}

/** Whether unfinished work can be resumed: nobody has edited the files that it changed, and the store has its content. */
export function stillApplies(changes: Artifact, tree: Tree, blobs: BlobStore): boolean {
  return changes.every(
    ({ path, before, after }) => sameEntry(before, tree.get(path)) && (!after || blobs.has(after.hash)),
  );
}

/** An attempt that failed early has no artifact, so it gets `lastFiles`, for `diff` and a fix stream to use. */
export function salvage<Result extends { artifact: Artifact; failure?: Failure }>(
  result: Result,
  lastFiles: Artifact = [],
): Result {
  return result.failure && result.artifact.length === 0 ? { ...result, artifact: lastFiles } : result;
}
