// `continue`: finds the run that feedback is about, and goes on in the same way as that run.
import { resolve } from 'node:path';
import { UsageError } from '../core/errors.js';
import { printableLine } from '../core/text.js';
import type { Manifest } from '../manifest/manifest.js';
import { Ledger } from '../store/ledger.js';
import { readRuns } from '../store/past-runs.js';
import { ProjectStore } from '../store/project.js';
import type { RunSummary } from '../store/summary.js';
import type { ManifestRunOptions } from './run.js';

const MAX_FEEDBACK_CHARS = 100_000;

/** The latest run in which the stream was started, or else the latest that lists it. */
export function runOfStream(root: string, id: string, feature?: string): RunSummary | undefined {
  let listing: RunSummary | undefined;
  for (const run of readRuns(new ProjectStore(root))) {
    const stream = Object.hasOwn(run.streams, id) ? run.streams[id] : undefined;
    if (!stream || run.feature !== (feature ?? run.feature)) continue;
    if (stream.startedAt && !run.isMerge) return run;
    listing ??= run;
  }
  return listing;
}

/** Checks the feedback, and adds what the earlier run decides. */
export function withFeedback(manifest: Manifest, options: ManifestRunOptions): ManifestRunOptions {
  const { root, force, streams, remote, branch } = options;
  const { stream: id, message } = options.feedback!;
  const refuse = (text: string): UsageError => new UsageError(printableLine(text));
  if (typeof message !== 'string' || message.trim() === '')
    throw refuse('The feedback is empty. Say what should change.');
  if (message.length > MAX_FEEDBACK_CHARS)
    throw refuse(
      `The feedback has over ${MAX_FEEDBACK_CHARS} characters. Put the details in a file, and name that.`,
    );
  if (force ?? streams)
    throw refuse('Feedback goes on with the work of one stream. Leave out "force" and "streams".');
  const stream = manifest.streams.find((each) => each.id === id);
  // The selection names the streams that there are.
  if (!stream) return options;
  if (stream.plan === undefined)
    throw refuse(`${id} has no plan, so there is no agent to tell. Change the stream, and run again.`);

  const continues = runOfStream(root, id, manifest.feature);
  const landing = new Ledger(new ProjectStore(root), manifest.feature).read(id);
  if (!landing && !continues?.streams[id]!.startedAt)
    throw refuse(`${id} has not been started yet. Put the message in its plan, and run it.`);
  // A project can ship a forged run record, so the key is sent only to a server that the user names.
  if (continues?.remote !== undefined && remote === undefined)
    throw refuse(`That run was on a server. Add: --remote ${continues.remote}`);
  const isApplied = landing !== undefined && landing.runId >= (continues?.runId ?? '');
  if (continues?.branch !== undefined && branch === undefined && !options.dryRun)
    throw refuse(
      `That run went to the branch ${continues.branch}. Name a new one for the result with --branch.`,
    );
  return {
    ...options,
    continues,
    dryRun: options.dryRun ?? (branch === undefined && !isApplied ? continues?.dryRun : undefined),
    replay: options.replay ?? (continues?.replay && resolve(root, continues.replay)),
  };
}
