import { printable, printableLine } from '../core/text.js';
import { count, someOf } from '../protocol/wording.js';
import { formatCost } from '../report/wording.js';
import { remarksOf, type RunSummary, type StreamSummary } from '../store/summary.js';

/** What happened to each stream, why anything failed, and where to look next. */
export function closingSummary(run: RunSummary): string[] {
  const streams = Object.entries(run.streams);
  const width = Math.max(0, ...streams.map(([id]) => id.length));
  const rows = streams.flatMap(([id, stream]) => [
    printableLine(`  ${id.padEnd(width)}  ${stream.status.padEnd(8)}  ${detail(stream)}`).trimEnd(),
    ...remarksOf(stream).map((remark) => printableLine(`    ${remark}`)),
  ]);
  const errors = [...streams, ['The combined check', run.combinedCheck] as const].flatMap(([id, part]) =>
    part?.error === undefined
      ? []
      : [`\n${id} failed (${part.errorCategory}):\n${printable(part.error).replace(/^/gm, '  ')}`],
  );
  const { input, output } = run.tokensUsed;
  return [
    printableLine(`${run.feature}: ${run.status}`),
    ...rows,
    ...errors,
    ...streams.flatMap(([id, { approval }]) => (approval ? [approvalRequest(run, id, approval)] : [])),
    '',
    ...(input + output > 0 ? [`Tokens: ${input} in, ${output} out. Cost: ${formatCost(run.costUsd)}`] : []),
    `Logs, transcripts and patches: .orchex/runs/${run.runId}`,
    ...nextSteps(run),
  ];
}

function detail(stream: StreamSummary): string {
  if (stream.reason) return stream.reason;
  if (stream.status === 'failed') return `${stream.errorCategory}${stream.optional ? ' (optional)' : ''}`;
  if (stream.status !== 'complete') return '';
  return [
    someOf(stream.filesChanged, 3) || 'no changes',
    stream.attempts > 1 && count(stream.attempts, 'attempt'),
    stream.refusedWrites.length > 0 && count(stream.refusedWrites.length, 'refused write'),
  ]
    .filter(Boolean)
    .join('; ');
}

function approvalRequest(
  run: RunSummary,
  id: string,
  approval: NonNullable<StreamSummary['approval']>,
): string {
  const remote = run.remote === undefined ? '' : ` --remote ${printableLine(run.remote)}`;
  const shown = approval.plan ?? `.orchex/runs/${run.runId}/patches/${approval.attemptId}.patch`;
  return [
    `\n${printableLine(`The ${approval.subject} of ${id} needs approval: ${approval.reason}.`)}`,
    printable(shown).replace(/^/gm, '  '),
    `Go on with: orchex-sandbox approve ${id}${remote}`,
    `or with:    orchex-sandbox reject ${id}${remote} --reason "what should change"`,
  ].join('\n');
}

function nextSteps(run: RunSummary): string[] {
  const streams = Object.entries(run.streams);
  const [failed, { chain = [] } = {}] = streams.find(([, { status }]) => status === 'failed') ?? [];
  const steps: [string, string][] = [];
  if (failed) steps.push([`logs ${failed}`, 'what happened']);
  if (chain.at(-1)?.files) steps.push([`diff ${failed}`, 'what it tried']);
  if (streams.every(([, { status, attempts }]) => status === 'complete' && attempts === 0))
    steps.push(['run --force', 'nothing was left to do; this runs every stream again']);
  if (run.status === 'in_progress') steps.push(['logs --follow', 'watch it']);
  if (run.status === 'failed' || run.status === 'interrupted')
    steps.push(['run', 'go on; streams that have landed are skipped']);
  if (streams.some(([, { filesChanged }]) => filesChanged.length > 0) && run.branch === undefined) {
    steps.push(
      ['diff', 'review the changes'],
      run.dryRun ? ['apply', 'land them; nothing has landed yet'] : ['rollback', 'take them back'],
    );
  }
  const width = Math.max(0, ...steps.map(([command]) => command.length));
  return steps.map(([command, purpose]) =>
    printableLine(`  orchex-sandbox ${command.padEnd(width)}  # ${purpose}`),
  );
}
