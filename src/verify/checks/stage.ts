import { printableLine } from '../../core/text.js';
import { count, someOf } from '../../protocol/wording.js';
import { commandFailure, type FinishedCommand, runReportedCommand } from '../command.js';
import { findingsOf, listNewFindings, newFindings } from '../output/findings.js';
import { refuseRewrites } from '../rewrites.js';
import type { Untouched } from '../untouched.js';
import type { CommandStage, StageResult, Verification } from '../verification.js';
import { batchesOf, checkFromManifest, type ToolCheck } from './tool-check.js';

/** The compile, lint or test stage. Only what the change brought in fails it. */
export async function runChecks(
  stage: CommandStage,
  verification: Verification,
  untouched: Untouched,
): Promise<StageResult> {
  const { artifact, timeoutMs, emit } = verification;
  const checks = (await checksFor(stage, verification)).filter((check) => batchesOf(check).length > 0);
  if (checks.length === 0) return { outcome: 'skipped', detail: 'no command applies to the changed files' };

  const sandbox = await verification.sandbox();
  const failed: FinishedCommand[] = [];
  const remarks = new Set<string>();
  let hasRun = false;
  for (const check of checks) {
    if (check.tool && (await sandbox.exec(check.tool.probe, { timeoutMs })).exitCode !== 0) {
      const remark = `${check.tool.name} is not installed in the sandbox`;
      const message = `The ${stage} stage skips a check: ${remark}. Add it to the project's dependencies or the image, or set checks.${stage}.`;
      if (!remarks.has(remark)) emit({ type: 'notice', level: 'warning', message });
      remarks.add(remark);
      continue;
    }
    hasRun = true;
    for (const files of batchesOf(check)) {
      const outcome = await runReportedCommand(sandbox, check.command(files), {
        phase: 'verify',
        stage,
        timeoutMs,
        emit,
      });
      if (outcome.exitCode === 0) continue;
      const added = await addedByChange(
        stage,
        { ...check, files: check.files && files },
        outcome,
        verification,
        untouched,
      );
      if (added?.length === 0) {
        const old = [...new Set(findingsOf(stage, outcome))];
        const message = `The ${stage} stage fails only with ${count(old.length, 'finding')} that the untouched tree has too: ${printableLine(someOf(old, 3))}`;
        emit({ type: 'notice', level: 'warning', message, forSummary: true });
        remarks.add('only findings that were there before');
      } else failed.push({ ...outcome, note: added && listNewFindings(added) });
    }
  }
  if (failed.length > 0) throw commandFailure('verify', failed, stage);
  if (hasRun) await refuseRewrites(sandbox, artifact, stage);
  return { outcome: hasRun ? 'passed' : 'skipped', detail: [...remarks].join('; ') || undefined };
}

async function checksFor(stage: CommandStage, verification: Verification): Promise<ToolCheck[]> {
  const setting = verification.checks[stage];
  if (setting === 'auto') return (await import('./languages.js')).detectChecks(stage, verification);
  const changed = verification.artifact.filter(({ after }) => after).map(({ path }) => path);
  return setting.map((command) => checkFromManifest(command, changed));
}

/** The findings that the base does not have. Nothing, if the base has none or the two cannot be compared. */
async function addedByChange(
  stage: CommandStage,
  check: ToolCheck,
  outcome: FinishedCommand,
  { base }: Verification,
  untouched: Untouched,
): Promise<string[] | undefined> {
  const findings = findingsOf(stage, outcome);
  const files = check.files?.filter((path) => base.has(path));
  if (!findings || files?.length === 0) return undefined;
  const before = findingsOf(stage, await untouched.run(stage, check.command(files ?? [])));
  return before && newFindings(before, findings);
}
