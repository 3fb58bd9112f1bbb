// Repairs a failed combined check, with a fix stream that the run adds to the manifest's.
import { SETTINGS } from '../broker/budgets.js';
import type { ApprovalRules, Budget, Stream } from '../manifest/manifest.js';
import { headAndTail } from '../protocol/wording.js';
import { REPAIR_ID } from '../store/summary.js';
import { type CombinedFailure, distinct, landedStreams } from './combined-check.js';
import type { RunContext } from './context.js';
import { mayHeal } from './healing/policy.js';
import { takeUpWork } from './kept-work.js';
import type { TaskOutcome } from './scheduler.js';
import { StreamState } from './stream-state.js';
import { carryOut, startFixStream } from './stream.js';

const MAX_PLAN_CHARS = 3000;
const MAX_PLANS_CHARS = 30_000;

/** Repairs the first failure that an agent can take on. Returns nothing if there is none. */
export async function repairCombined(
  run: RunContext,
  failures: CombinedFailure[],
): Promise<{ stream: Stream; outcome: TaskOutcome } | undefined> {
  const { selfHealing } = run.manifest;
  // An agent gets only a sandbox that the manifest has given to an agent: another may hold secrets, or hide less.
  const failed = failures.find(
    ({ failure, group }) => mayHeal(selfHealing, failure) && group.some(({ plan }) => plan !== undefined),
  );
  if (!failed || selfHealing.maxAttempts < 2) return undefined;

  const stream = fixStreamFor(run, failed);
  const { id, name, deps, owns } = stream;
  run.emit({ type: 'stream_added', streamId: id, stream: { id, name, deps, owns, optional: false } });
  const { executor, snapshotOf } = await run.start();
  const state = new StreamState(run, executor, stream, snapshotOf(stream), (answer) => answer);
  state.first = { ...state.first, landed: failed.landed };
  await takeUpWork(state, {});
  // The check itself counts as its first attempt.
  if (state.progress.attemptId === id) await startFixStream(state, failed.failure, { artifact: [] });
  return { stream, outcome: await carryOut(state) };
}

function fixStreamFor(run: RunContext, { stream: job, group, checked }: CombinedFailure): Stream {
  const landed = landedStreams(run);
  const agents = group.filter(({ plan }) => plan !== undefined);
  const [model] = agents as [Stream];
  // A stream that changed nothing is not the cause, and its files may be the very tests.
  const involved = (job.sandbox.visibility === 'repo' ? landed : group).filter(
    ({ id }) => run.landings.get(id)!.artifact.length > 0,
  );
  const plans = involved.map(
    ({ id, plan, commands }) =>
      `### ${id}\n${headAndTail((plan ?? commands.join('\n')).trim(), MAX_PLAN_CHARS)}`,
  );
  let id = REPAIR_ID;
  while (run.manifest.streams.some((stream) => stream.id === id)) id += '_';
  const { compile, lint, test } = (checked?.[0] ?? model).checks;
  return {
    ...model,
    id,
    name: 'Repair of the combined check',
    deps: landed.map((stream) => stream.id).sort(),
    owns: distinct(involved.map(({ owns }) => owns)).sort(),
    reads: distinct(group.map(({ reads }) => reads)),
    plan:
      'These streams were carried out side by side. Each passed its checks alone, but together they fail. All their ' +
      'changes are in the workspace. Make them work together, and keep what each was meant to do.\n\n' +
      headAndTail(plans.sort().join('\n\n'), MAX_PLANS_CHARS),
    setup: job.setup,
    verify: distinct(group.map(({ verify }) => verify)),
    checks: { ...model.checks, compile, lint, test },
    approval: strictestApproval([model, ...involved]),
    timeoutMs: job.timeoutMs,
    budget: smallestBudget(agents),
    continueOnError: false,
    status: undefined,
    attempts: undefined,
    parentStreamId: undefined,
  };
}

/** Its diff needs approval wherever that of a stream involved would. The plans have been approved already. */
function strictestApproval(streams: Stream[]): ApprovalRules {
  const rules = streams.map(({ approval }) => approval);
  const lines = rules.flatMap((rule) => rule.lines ?? []);
  return {
    plan: false,
    diff: rules.some(({ diff }) => diff),
    lines: lines.length > 0 ? Math.min(...lines) : undefined,
    paths: distinct(rules.map(({ paths }) => paths)),
    grant: rules[0]!.grant,
  };
}

function smallestBudget(streams: Stream[]): Budget {
  return Object.fromEntries(
    SETTINGS.flatMap((setting) => {
      const amounts = streams.flatMap(({ budget }) => budget[setting] ?? []);
      return amounts.length > 0 ? [[setting, Math.min(...amounts)]] : [];
    }),
  );
}
