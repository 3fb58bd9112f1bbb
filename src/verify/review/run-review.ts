import { StreamError } from '../../errors.js';
import type { ModelRequest } from '../../protocol/model.js';
import { someOf } from '../../protocol/wording.js';
import { printableLine } from '../../terminal-text.js';
import { headAndTail } from '../head-and-tail.js';
import type { ModelCall, ModelStage, StageResult, Verification } from '../verification.js';
import { readVerdict, type Verdict } from './read-verdict.js';
import { reviewDiff } from './review-diff.js';
import { reviewRequest, VERDICT_REMINDER } from './review-request.js';

const REASON_CHARACTERS_SHOWN = 1500;
const REASON_CHARACTERS_KEPT = 20_000;

/** Each of the three has its own focus, since one model given one prompt tends to give one answer. */
const PANELS: Record<ModelStage, { name: string; focus?: string }[]> = {
  review: [{ name: 'review' }],
  consensus: [
    { name: 'consensus-1', focus: 'whether the logic does what the goal asks' },
    { name: 'consensus-2', focus: 'edge cases, error handling and concurrency' },
    { name: 'consensus-3', focus: 'security, and what the change does to existing callers' },
  ],
};

/** Passes when more than half of the stage's reviewers approve. */
export async function runReview(
  stage: ModelStage,
  {
    artifact,
    source,
    goal,
    reviewer,
    emit,
  }: Pick<Verification, 'artifact' | 'source' | 'goal' | 'reviewer' | 'emit'>,
): Promise<StageResult> {
  const { diff, unseen } = await reviewDiff(artifact, source);
  if (unseen.length > 0) {
    const message = `The ${stage} stage sees only the names of binary files: ${printableLine(someOf(unseen, 10))}.`;
    emit({ type: 'notice', level: 'warning', message });
  }
  const calls = PANELS[stage].map(async ({ name, focus }) => ({
    name,
    ...(await askForVerdict(await reviewer(name), reviewRequest(goal, diff, focus))),
  }));
  // When one call fails, the others are still paid for and must be recorded.
  await Promise.allSettled(calls);
  const verdicts = await Promise.all(calls);

  const objections = verdicts.filter(({ decision }) => decision !== 'approve');
  const detail = `${verdicts.length - objections.length} of ${verdicts.length} approved`;
  if (objections.length * 2 < verdicts.length) return { outcome: 'passed', detail };

  // Without a rejection, a fix stream would have nothing to mend.
  const isRejected = objections.some(({ decision }) => decision === 'reject');
  const headline = isRejected
    ? `The ${stage} stage rejected the change (${detail}).`
    : `The ${stage} stage got no readable verdict (${detail}). Run again, or set checks.reviewModel to another model.`;
  const reasons = objections.map(
    ({ name, reasons }) => `${name}: ${headAndTail(reasons, REASON_CHARACTERS_SHOWN)}`,
  );
  throw new StreamError(isRejected ? 'lint' : 'environment', [headline, ...reasons].join('\n'), {
    stage,
    evidence: objections.map(({ name, reasons }) => ({
      command: name,
      output: headAndTail(reasons, REASON_CHARACTERS_KEPT),
    })),
  });
}

/** A slip in the format gets one reminder, which is cheaper than losing the attempt. */
async function askForVerdict(call: ModelCall, request: ModelRequest): Promise<Verdict> {
  const reply = await call(request);
  const verdict = readVerdict(reply);
  if (verdict.decision !== 'unreadable' || reply.stop !== 'end' || reply.message.text.trim() === '')
    return verdict;
  return readVerdict(
    await call({
      ...request,
      messages: [...request.messages, reply.message, { role: 'user', text: VERDICT_REMINDER }],
    }),
  );
}
