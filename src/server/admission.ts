import { DEFAULT_CHECKS } from '../manifest/manifest.js';
import { defaultSandbox } from '../manifest/resolver.js';
import { newContent } from '../remote/transfer.js';
import type { WireAttempt } from '../remote/wire-attempt.js';
import type { ExecuteBody, WireEvaluation } from '../remote/wire-job.js';
import type { BlobStore } from '../workspace/blob-store.js';
import { historyFiles } from '../workspace/git-history.js';
import { HttpError } from './http.js';
import { cappedBudget, cappedStream, isImageGranted, type Policy, policyRefusals } from './policy.js';
import { isWebhookAllowed } from './webhooks.js';

const DEFAULT_TIMEOUT_MS = 600_000;
const MAX_OPEN_FILES = 65_536;

interface Review {
  refusals: string[];
  /** Blobs that must have been uploaded. */
  needed: (string | undefined)[];
  admitted: Pick<ExecuteBody, 'attempt' | 'evaluation'>;
}

/** The request as a worker will get it: an attempt or an evaluation, within the policy. Throws if it cannot be had. */
export function admitJob(body: ExecuteBody, policy: Policy, blobs: BlobStore): ExecuteBody {
  const { refusals, needed, admitted } = body.evaluation
    ? reviewEvaluation(body.evaluation, policy)
    : reviewAttempt(body.attempt ?? attemptForPrompt(body), policy);
  for (const url of Object.values(body.webhooks ?? {}))
    if (!isWebhookAllowed(url, policy))
      refusals.push(`a webhook to ${new URL(url).host} is not granted (policy key "webhooks")`);
  if (refusals.length > 0)
    throw new HttpError(
      403,
      `This server's policy refuses ${body.streamId}: ${refusals.join('; ')}. Remove it, or ask the server's operator.`,
    );

  if (!needed.every((hash) => hash === undefined || blobs.touch(hash))) {
    throw new HttpError(
      400,
      'The snapshot, or a file of the changes, is not on this server. Upload it first.',
    );
  }
  return { ...body, structuredPrompt: undefined, ...admitted };
}

function reviewAttempt(attempt: WireAttempt, policy: Policy): Review {
  const files = [
    ...newContent(attempt.changes),
    ...newContent(attempt.startFrom),
    ...historyFiles(attempt.git),
  ];
  return {
    refusals: policyRefusals(attempt.stream, policy),
    needed: [...files.map(({ hash }) => hash), attempt.snapshot],
    admitted: {
      attempt: {
        ...attempt,
        git: attempt.stream.sandbox.history ? attempt.git : { tag: attempt.git?.tag },
        stream: cappedStream(attempt.stream, policy),
      },
    },
  };
}

function reviewEvaluation(evaluation: WireEvaluation, policy: Policy): Review {
  const { image, commit, work: asked } = evaluation;
  const { cpus, memory: memoryBytes, pids, disk: diskBytes, timeoutMs, network: allow } = policy;
  const work =
    asked.kind === 'solve'
      ? { ...asked, budget: cappedBudget(asked.budget, policy) }
      : { ...asked, openFileLimit: Math.min(asked.openFileLimit, MAX_OPEN_FILES) };
  work.timeoutMs = Math.min(work.timeoutMs, timeoutMs);
  const confinement = { cpus, memoryBytes, pids, diskBytes, timeoutMs, allow };
  return {
    refusals: [
      !policy.evaluation && 'evaluation is not granted (policy key "evaluation")',
      image !== undefined &&
        !isImageGranted(image, policy) &&
        `the image ${image} is not granted (policy key "images")`,
      work.kind === 'test' &&
        work.network &&
        allow.length === 0 &&
        'a network for grading, which --no-network turns off, is not granted (policy key "network")',
    ].filter((reason) => reason !== false),
    needed: [commit?.snapshot],
    admitted: { evaluation: { ...evaluation, work, confinement } },
  };
}

function attemptForPrompt({
  streamId,
  prompt,
  model,
  timeoutMs = DEFAULT_TIMEOUT_MS,
}: ExecuteBody): WireAttempt {
  const id = streamId.replace(/[^\w.-]|^[.-]/g, '_');
  const stream = {
    id,
    name: streamId,
    owns: ['**'],
    reads: [],
    plan: prompt,
    commands: [],
    setup: [],
    verify: [],
    checks: { ...DEFAULT_CHECKS },
    timeoutMs,
    model,
    budget: {},
    sandbox: defaultSandbox(),
  };
  return { id, stream, changes: [], dependencies: [] };
}
