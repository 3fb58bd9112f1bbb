import { isUtf8 } from 'node:buffer';
import type { Models } from '../../broker/models/open-models.js';
import { StreamError } from '../../errors.js';
import { usesGateway } from '../../manifest/manifest.js';
import { sameEntry } from '../../protocol/file-entry.js';
import type { AttemptContext, AttemptResult } from '../../supervisor/executor.js';
import { openLocalExecutor } from '../../supervisor/local/local-executor.js';
import type { LocalOptions } from '../../supervisor/local/services.js';
import { gatewayModels, modelsOf } from '../../supervisor/preflight.js';
import type { ApiClient } from '../../supervisor/remote/api-client.js';
import { downloadBlobs, newContent } from '../../supervisor/remote/blob-transfer.js';
import { downloadSnapshot } from '../../supervisor/remote/snapshot-transfer.js';
import { storedSnapshot } from '../../supervisor/remote/stored-snapshot.js';
import { streamFrom } from '../../supervisor/remote/wire-attempt.js';
import type { JobResult, StreamArtifact } from '../../supervisor/remote/wire-job.js';
import type { BlobStore } from '../../workspace/blob-store.js';
import { historyFiles } from '../../workspace/git-history.js';
import { applyChanges } from '../../workspace/tree.js';
import { isListed } from '../apply-policy.js';
import type { Assignment } from './wire-worker.js';

const MAX_INLINE_BYTES = 8 * 1024 * 1024;

export interface JobContext extends AttemptContext {
  api: ApiClient;
  local: LocalOptions;
}

export async function runAttemptJob(
  { request, checkpoint, models: granted }: Assignment,
  context: JobContext,
): Promise<JobResult> {
  const { api, local, signal } = context;
  const { blobs, models } = local;
  const { snapshot: digest, changes, git = {}, ...attempt } = request.attempt!;
  const stream = streamFrom(attempt.stream);
  checkModels(modelsOf(models, stream), granted, models);
  if (usesGateway(stream)) gatewayModels(models);
  // A client of the gateway names its model with each call.
  const policed: Models = { ...models, checkAccess: (id) => checkModels([id], granted, models) };

  // The client has searched it for its own keys.
  const files = digest === undefined ? new Map() : await downloadSnapshot(api, digest, blobs, signal);
  const snapshot = { ...storedSnapshot(files, blobs), git };
  const tree = applyChanges(snapshot.tree, changes);
  const resume = checkpoint?.artifact.every(({ path, before }) => sameEntry(before, tree.get(path)))
    ? checkpoint
    : undefined;
  await downloadBlobs(
    api,
    [...[changes, attempt.startFrom, resume?.artifact].flatMap(newContent), ...historyFiles(git)],
    blobs,
    signal,
  );

  let latest = resume?.artifact ?? attempt.startFrom ?? [];
  await using executor = await openLocalExecutor({ ...local, models: policed }, (message) =>
    context.emit({ type: 'notice', level: 'info', message }),
  );
  const result = await executor.execute(
    { ...attempt, stream, snapshot, tree, resume },
    { ...context, checkpoint: (saved) => ((latest = [...saved.artifact]), context.checkpoint(saved)) },
  );
  // Work that was cut short has no artifact, but a fix stream can start from its last checkpoint.
  const ending = result.failure && result.artifact.length === 0 ? { ...result, artifact: latest } : result;
  return {
    output: result.summary,
    failure: result.failure,
    artifact: await describeArtifact(
      request.streamId,
      ending,
      request.prompt === undefined ? undefined : blobs,
    ),
  };
}

export function checkModels(ids: ReturnType<Models['resolve']>[], granted: string[], models: Models): void {
  for (const id of ids) {
    const name = `${id.provider}/${id.model}`;
    if (!isListed(name, granted))
      throw new StreamError(
        'environment',
        `This server's policy does not grant the model ${name}. It grants: ${granted.join(', ') || 'none'}.`,
      );
    models.checkAccess(id);
  }
}

/** With `blobs`, the operations hold the files' content. */
async function describeArtifact(
  streamId: string,
  { artifact, summary, failure }: AttemptResult,
  blobs: BlobStore | undefined,
): Promise<StreamArtifact> {
  const operations: StreamArtifact['operations'] = [];
  let room = MAX_INLINE_BYTES;
  for (const { path, before, after } of artifact) {
    const bytes =
      blobs && after && after.type !== 'symlink' && (room -= after.size) >= 0
        ? await blobs.read(after.hash)
        : undefined;
    const content =
      bytes &&
      (isUtf8(bytes)
        ? { content: bytes.toString() }
        : { content: bytes.toString('base64'), encoding: 'base64' as const });
    operations.push({ type: !after ? 'delete' : before ? 'edit' : 'create', path, ...content });
  }
  return {
    streamId,
    status: failure ? 'failed' : 'complete',
    operations,
    filesChanged: artifact.map(({ path }) => path),
    summary,
    changes: [...artifact],
  };
}
