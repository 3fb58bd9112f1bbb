import type { Services } from '../environment/sandboxes.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import { checkArtifact } from '../workspace/gate.js';
import { SecretScanner } from '../workspace/secret-scanner.js';
import type { Artifact } from '../workspace/tree.js';
import type { Attempt } from './executor.js';

/** Copies the sandbox's changes into the store, and returns them once they have passed the gate. */
export async function collectArtifact(
  sandbox: Sandbox,
  services: Services,
  attempt: Attempt,
): Promise<Artifact> {
  const artifact = await sandbox.files.changes();
  await sandbox.files.download(artifact, services.blobs);
  return passGate(artifact, services, attempt);
}

export async function passGate(
  artifact: Artifact,
  { blobs, redactor }: Pick<Services, 'blobs' | 'redactor'>,
  { stream, tree, snapshot }: Attempt,
): Promise<Artifact> {
  const { secrets } = redactor;
  try {
    await checkArtifact(artifact, {
      owns: stream.owns,
      base: tree,
      hide: stream.sandbox.hide,
      runByGit: artifact.length > 0 ? await snapshot.pathsRunByGit() : [],
      blobs,
      secrets,
    });
    return artifact;
  } catch (error) {
    // A refused secret must not stay on disk either.
    const scanner = new SecretScanner(secrets);
    for (const { after } of scanner.isIdle ? [] : artifact) {
      if (after && blobs.has(after.hash) && (await scanner.isInContent(blobs.open(after))))
        blobs.remove(after.hash);
    }
    throw error;
  }
}
