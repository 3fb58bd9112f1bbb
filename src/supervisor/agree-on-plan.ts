import type { Failure } from '../events.js';
import { withoutChecks } from '../manifest/manifest.js';
import type { StreamRun } from './stream-run.js';

/** Has the agent draft its plan until a person approves one. Resolves with what stops the stream, if anything. */
export async function agreeOnPlan(state: StreamRun): Promise<Failure | 'waiting' | undefined> {
  const { stream } = state;
  while (stream.approval.plan && !state.progress.plan?.isApproved) {
    const { draft: saved, feedback = [] } = state.progress.plan ?? {};
    const draft =
      saved ??
      (stream.plan === undefined
        ? [...stream.setup, ...stream.commands].join('\n')
        : await draftPlan(state, feedback));
    if (typeof draft !== 'string') return draft;
    state.advance({ plan: { draft, isApproved: false, feedback }, checkpoint: undefined });

    const verdict = await state.ask({ subject: 'plan', reason: 'every plan needs approval', text: draft });
    if (!verdict) return 'waiting';
    if (verdict.approved) state.advance({ plan: { draft, isApproved: true, feedback } });
    else if (stream.plan === undefined)
      return { category: 'artifact', message: `Its commands were rejected: ${verdict.reason}` };
    else {
      const rejection = `This plan was rejected:\n${draft}\n\nThe reason: ${verdict.reason}`;
      state.advance({ plan: { isApproved: false, feedback: [...feedback, rejection] } });
    }
  }
  return undefined;
}

/** The agent owns nothing meanwhile, so no work can happen before the approval. */
async function draftPlan(state: StreamRun, feedback: string[]): Promise<string | Failure> {
  const { stream, first } = state;
  const plan = [
    'Do not do this task yet. Read what you need, and reply with your plan for it: the files that you will change, ' +
      'how, and what is unclear. A person will approve it or send it back.',
    `You will then own: ${stream.owns.join(', ')}`,
    `The task:\n${stream.plan}`,
    ...feedback,
  ].join('\n\n');
  const planner = withoutChecks({
    ...stream,
    plan,
    agent: undefined,
    owns: [],
    reads: [...stream.owns, ...stream.reads],
    build: [],
    verify: [],
  });
  const { summary, failure } = await state.execute({
    ...first,
    id: `${stream.id}@plan-${feedback.length + 1}`,
    stream: planner,
  });
  return failure ?? summary;
}
