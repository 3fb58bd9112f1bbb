import type { FailureReason, OfficialReport } from './verdict.js';

/** The part of a `LogGrade` that the summary needs. With `error`, or without `report`, it counts as an error. */
export interface InstanceOutcome {
  report?: Pick<OfficialReport, 'resolved'>;
  failureReason?: FailureReason;
  error?: string;
}

type Group =
  | 'submitted'
  | 'completed'
  | 'resolved'
  | 'unresolved'
  | 'infra_failure'
  | 'ambiguous_failure'
  | 'empty_patch'
  | 'error';

export type OfficialSummary = Record<`${Group | 'total'}_instances`, number> &
  Record<`${Group | 'incomplete'}_ids`, string[]> & {
    failure_reasons: Record<string, string>;
    schema_version: 2;
  };

/**
 * The official summary document. Infrastructure failures have their own count and list, and also stay among
 * the unresolved or the errors, so that they never raise a score. A prediction's `patch` may be unknown.
 */
export function officialSummary(
  instances: readonly { id: string }[],
  predictions: readonly { instanceId: string; patch?: string }[],
  outcomes: ReadonlyMap<string, InstanceOutcome>,
): OfficialSummary {
  const patches = new Map(predictions.map(({ instanceId, patch }) => [instanceId, patch]));
  const ids = [...new Set(instances.map(({ id }) => id))].toSorted();
  const verdictOf = (id: string): string => {
    if (!patches.has(id)) return 'incomplete';
    if (patches.get(id) === '') return 'empty';
    const { report, error } = outcomes.get(id) ?? {};
    if (!report || error !== undefined) return 'error';
    return report.resolved ? 'resolved' : 'unresolved';
  };
  const idsThatAre = (...verdicts: string[]): string[] =>
    ids.filter((id) => verdicts.includes(verdictOf(id)));
  const reasons = idsThatAre('unresolved', 'error').flatMap((id) => {
    const reason = outcomes.get(id)?.failureReason;
    return reason ? [{ id, ...reason }] : [];
  });
  const lists = {
    completed_ids: idsThatAre('resolved', 'unresolved'),
    incomplete_ids: idsThatAre('incomplete'),
    empty_patch_ids: idsThatAre('empty'),
    submitted_ids: [...patches.keys()].toSorted(),
    resolved_ids: idsThatAre('resolved'),
    unresolved_ids: idsThatAre('unresolved'),
    infra_failure_ids: reasons.filter(({ kind }) => kind === 'infrastructure').map(({ id }) => id),
    ambiguous_failure_ids: reasons.filter(({ kind }) => kind === 'ambiguous').map(({ id }) => id),
    failure_reasons: Object.fromEntries(reasons.map(({ id, reason }) => [id, reason])),
    error_ids: idsThatAre('error'),
  };
  return {
    total_instances: ids.length,
    submitted_instances: lists.submitted_ids.length,
    completed_instances: lists.completed_ids.length,
    resolved_instances: lists.resolved_ids.length,
    unresolved_instances: lists.unresolved_ids.length,
    infra_failure_instances: lists.infra_failure_ids.length,
    ambiguous_failure_instances: lists.ambiguous_failure_ids.length,
    empty_patch_instances: lists.empty_patch_ids.length,
    error_instances: lists.error_ids.length,
    ...lists,
    schema_version: 2,
  };
}
