import { appendFileSync, existsSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { StreamError } from '../core/errors.js';
import { digestOf, replaceFile, writeJsonFile } from '../core/files.js';
import { printable } from '../core/text.js';
import { INSTANCE_FILES as FILES, readEvalFile } from './folders.js';
import { gradeLog } from './grading/verdict.js';
import { inEvalTerms } from './in-eval-terms.js';
import type { Instance } from './instance.js';
import type { Grade } from './result.js';
import type { Testbeds, TestOptions } from './testbed/tasks.js';

const TRIES = 2;

export interface GradingOptions extends Pick<TestOptions, 'timeoutMs' | 'openFileLimit' | 'network'> {
  /** Grades the saved output of a finished instance again. */
  rewriteReports?: boolean;
}

export interface Grader extends GradingOptions {
  testbeds(): Promise<Testbeds>;
  signal: AbortSignal;
}

/** `grade.json`. It is written last, so it marks the instance as finished. */
interface SavedGrade extends Grade {
  formatVersion: 1;
  /** Names what was graded. */
  key: string;
  timeoutMs: number;
}

/** Grades one patch into `folder`, in the official layout, unless that has been done. */
export async function gradePrediction(
  instance: Instance,
  patch: string,
  folder: string,
  grader: Grader,
): Promise<Grade & { isReused?: boolean }> {
  const { timeoutMs, network } = grader;
  const key = digestOf(instance, patch, network);
  const save = (grade: Grade): Grade => {
    writeJsonFile(join(folder, FILES.grade), { formatVersion: 1, key, timeoutMs, ...grade }, 2);
    return grade;
  };

  const saved = readEvalFile<SavedGrade>(join(folder, FILES.grade));
  if (saved?.key === key && isReusable(saved, folder, timeoutMs)) {
    const { outcome, detail, failureReason, suspicions } = saved;
    if (grader.rewriteReports && hasOutputFor(patch, folder))
      return save(gradeOutput(instance, patch, folder));
    return { outcome, detail, failureReason, suspicions, isReused: true };
  }

  // The official harness has been here.
  if (!saved && hasOutputFor(patch, folder))
    return { ...save(gradeOutput(instance, patch, folder)), isReused: true };

  // An earlier patch's report must not pass for this one's.
  const remove = (...names: string[]): void =>
    names.forEach((name) => rmSync(join(folder, name), { force: true }));
  remove(...Object.values(FILES));
  if (patch === '') return { outcome: 'empty_patch' };
  replaceFile(join(folder, FILES.patch), patch);
  for (let attempt = 1; ; attempt++) {
    const grade = await runTests(instance, patch, folder, grader);
    if (grade.outcome !== 'infrastructure' || attempt === TRIES) return save(grade);
    remove(FILES.report, FILES.output);
  }
}

function hasOutputFor(patch: string, folder: string): boolean {
  return (
    [FILES.report, FILES.output, FILES.patch].every((name) => existsSync(join(folder, name))) &&
    readFileSync(join(folder, FILES.patch), 'utf8') === patch
  );
}

function isReusable(saved: SavedGrade, folder: string, timeoutMs: number): boolean {
  if (saved.outcome === 'timed_out') return saved.timeoutMs >= timeoutMs;
  if (saved.outcome === 'patch_failed') return true;
  // With the official harness, deleting the report is how one asks for another try.
  return saved.outcome !== 'infrastructure' && existsSync(join(folder, FILES.report));
}

async function runTests(instance: Instance, patch: string, folder: string, grader: Grader): Promise<Grade> {
  const { timeoutMs, openFileLimit, network, signal } = grader;
  const log = (line: string): void =>
    appendFileSync(join(folder, FILES.log), `${new Date().toISOString()} ${printable(line)}\n`);
  const testbeds = await grader.testbeds();
  try {
    const outputFile = join(folder, FILES.output);
    const options = { timeoutMs, openFileLimit, network, outputFile, log, signal };
    const { outcome, evalScript } = await testbeds.test(instance, patch, options);
    // Tests that an interruption cut short have not failed.
    signal.throwIfAborted();
    replaceFile(join(folder, FILES.script), evalScript);
    const grade =
      outcome === 'patch_failed'
        ? { outcome }
        : gradeOutput(instance, patch, folder, outcome === 'timed_out');
    log(`Result for ${instance.id}: ${grade.outcome}`);
    return grade;
  } catch (error) {
    signal.throwIfAborted();
    if (!(error instanceof StreamError)) throw error;
    const detail = inEvalTerms(error.message);
    log(`The infrastructure failed: ${detail}`);
    const failureReason = { kind: 'infrastructure', reason: 'container_unavailable' } as const;
    return { outcome: 'infrastructure', detail, failureReason };
  }
}

function gradeOutput(instance: Instance, patch: string, folder: string, hasTimedOut = false): Grade {
  const output = readFileSync(join(folder, FILES.output), 'utf8');
  const { report, suspicions, failureReason, error } = gradeLog(instance, output, patch);
  if (hasTimedOut) return { outcome: 'timed_out', failureReason };
  if (error !== undefined) return { outcome: 'patch_failed', detail: error, failureReason };
  writeJsonFile(join(folder, FILES.report), { [instance.id]: report }, 4);
  return {
    outcome: report.resolved ? 'resolved' : report.infra_failure ? 'infrastructure' : 'unresolved',
    detail: failureReason?.reason,
    failureReason,
    suspicions,
  };
}
