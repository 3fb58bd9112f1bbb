import { dirname } from 'node:path';
import { addCosts, type AttemptEvent, chargeIn } from '../core/events.js';
import { messageOf } from '../protocol/error-details.js';
import { headAndTail } from '../protocol/wording.js';
import type { JobView } from '../remote/wire-job.js';
import { type BlobStore, SMALL_FILE_BYTES } from '../workspace/blob-store.js';
import { renderPatch } from '../workspace/patch.js';
import { Activity } from './activity.js';
import { fileDocument, fitPassages, passagesOf, textDocument } from './documents.js';
import { type Document, type Passage, type Report, type Section, textList, toneOf } from './report.js';
import { formatCost, formatDuration, formatTokens } from './wording.js';

const KEPT_CHARACTERS = 200_000;
const KEPT_PASSAGES = 3000;
const TEST_OUTCOMES = {
  ran: 'The tests ran. The client grades their output.',
  patch_failed: 'The patch does not apply.',
  timed_out: 'The tests timed out.',
};

export interface ReportedJob extends JobView {
  id: string;
  streamId: string;
  createdAt: number;
  endedAt?: number;
}

export async function jobReport(
  job: ReportedJob,
  events: AsyncIterable<AttemptEvent & { time: number }>,
  blobs: BlobStore,
): Promise<Report> {
  const activity = new Activity();
  // The wait for a worker, the downloads and the image come before any phase is announced.
  activity.add({ type: 'phase', phase: 'prepare', time: job.createdAt });
  const warnings: string[] = [];
  let passages: Passage[] = [];
  let output = '';
  let costUsd: number | null = 0;
  for await (const event of events) {
    activity.add(event);
    if (event.type === 'notice' && event.level === 'warning') warnings.push(event.message);
    if (event.type === 'message') passages.push(...passagesOf(event.message));
    if (event.type === 'model_reply') passages.push(...passagesOf(event.reply.message));
    const charge = chargeIn(event);
    if (charge) costUsd = addCosts(costUsd, charge.costUsd);
    if (event.type === 'command_finished')
      output = headAndTail(`${output}$ ${event.command}\n${event.output}\n`, KEPT_CHARACTERS);
    if (passages.length > KEPT_PASSAGES) passages = fitPassages(passages, KEPT_CHARACTERS);
  }
  const patch = await renderPatch(job.artifact?.changes ?? [], blobs).catch((error: unknown) => {
    warnings.push(`The diff cannot be shown: ${messageOf(error)}`);
  });

  const { status, tested } = job;
  const tone = toneOf(status);
  const durationMs = job.endedAt && job.endedAt - job.createdAt;
  const transcript: Document = {
    title: 'Transcript',
    kind: 'transcript',
    read: (size) => fitPassages(passages, size),
  };
  const section: Section = {
    id: job.streamId,
    status,
    tone,
    deps: [],
    summary:
      job.artifact?.summary ?? job.solution?.summary ?? (tested ? TEST_OUTCOMES[tested.outcome] : job.output),
    error: job.error ?? job.solution?.failure?.message,
    durationMs,
    tokensUsed: { ...job.tokensUsed, cacheRead: 0, cacheWrite: 0 },
    costUsd,
    spans: activity.spans.length > 1 ? activity.spans : [],
    lists: [
      textList('Files changed', job.artifact?.filesChanged),
      textList('Left out of the patch', job.solution?.leftOut),
      ...activity.lists,
    ],
    documents: [
      ...textDocument('Diff', 'diff', job.solution?.patch ?? patch?.toString()),
      ...textDocument('Output', 'log', output),
      ...(tested?.output ? testOutput(tested.output.hash, blobs) : []),
      ...(passages.length > 0 ? [transcript] : []),
    ],
  };
  return {
    title: job.streamId,
    status,
    tone,
    unit: 'Job',
    facts: [job.id],
    figures: [
      { label: 'Time', value: formatDuration(durationMs) },
      { label: 'Tokens', value: formatTokens(job.tokensUsed) },
      { label: 'Cost', value: formatCost(costUsd) },
    ],
    warnings,
    sections: [section],
  };
}

/** A small blob may have no file of its own, and a large one must not be read whole. */
function testOutput(hash: string, blobs: BlobStore): Document[] {
  const path = blobs.pathOf(hash);
  if ((blobs.sizeOf(hash) ?? 0) > SMALL_FILE_BYTES)
    return fileDocument('Test output', 'log', dirname(path), path);
  return blobs.has(hash) ? textDocument('Test output', 'log', blobs.read(hash).toString()) : [];
}
