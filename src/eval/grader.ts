import { existsSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { StreamError } from '../core/errors.js';
import { digestOf, replaceFile, writeJsonFile } from '../core/files.js';
import { appendToFile } from '../core/full-disk.js';
import { printable } from '../core/text.js';
import { benchmarkOf } from './benchmarks/catalog.js';
import { INSTANCE_FILES as FILES, readEvalFile } from './folders.js';
import type { InstanceRunner } from './instance-runner.js';
import type { Instance } from './instance.js';
import type { Grade } from './result.js';
import type { TestOptions } from './testbed/tasks.js';
import { inEvalTerms } from './wording.js';

/** A test run whose infrastructure fails is tried again. */
const MAX_TRIES = 2;

export interface GradingOptions extends Pick<TestOptions, 'timeoutMs' | 'openFileLimit' | 'network'> {
  /** Grades the saved output of a finished instance again. */
  rewriteReports?: boolean;
}

export interface Grader extends GradingOptions {
  runner: InstanceRunner;
  /** Connects the runner, and tells the user once what grading containers get. */
  connect(): Promise<void>;
  signal: AbortSignal;
}

/** `grade.json`. It is written last, so it marks the instance as finished. */
interface SavedGrade extends Grade {
  formatVersion: 1;
  /** A digest of the instance, the patch and the network setting. */
  key: string;
  timeoutMs: number;
}

/** Tests one patch and writes the official files into `folder`, unless a grade there can be reused. */
export async function gradePrediction(
  instance: Instance,
  patch: string,
  folder: string,
  grader: Grader,
): Promise<{ grade: Grade; isReused: boolean }> {
  const { timeoutMs, network } = grader;
  const key = digestOf(instance, patch, network);
  const save = (grade: Grade): Grade => {
    writeJsonFile(join(folder, FILES.grade), { formatVersion: 1, key, timeoutMs, ...grade }, 2);
    return grade;
  };

  const saved = readEvalFile<SavedGrade>(join(folder, FILES.grade));
  if (saved?.key === key && isReusable(saved, folder, timeoutMs)) {
    if (grader.rewriteReports && hasOutputFor(patch, folder))
      return { grade: save(gradeOutput(instance, patch, folder)), isReused: false };
    const { outcome, detail, failureReason, suspicions } = saved;
    return { grade: { outcome, detail, failureReason, suspicions }, isReused: true };
  }
  // Test output without a grade.json comes from the official harness.
  if (!saved && hasOutputFor(patch, folder))
    return { grade: save(gradeOutput(instance, patch, folder)), isReused: true };

  // The files of an earlier patch must not be taken for this patch's.
  for (const name of Object.values(FILES)) rmSync(join(folder, name), { force: true });
  if (patch === '') return { grade: { outcome: 'empty_patch' }, isReused: false };
  replaceFile(join(folder, FILES.patch), patch);
  for (let tries = 1; ; tries++) {
    const grade = await runTests(instance, patch, folder, grader);
    if (grade.outcome !== 'infrastructure' || tries === MAX_TRIES)
      return { grade: save(grade), isReused: false };
    for (const name of [FILES.report, FILES.output]) rmSync(join(folder, name), { force: true });
  }
}

function isReusable(saved: SavedGrade, folder: string, timeoutMs: number): boolean {
  if (saved.outcome === 'timed_out') return saved.timeoutMs >= timeoutMs;
  if (saved.outcome === 'patch_failed') return true;
  // As with the official harness, a user asks for another try by deleting the report.
  return saved.outcome !== 'infrastructure' && existsSync(join(folder, FILES.report));
}

function hasOutputFor(patch: string, folder: string): boolean {
  return (
    [FILES.report, FILES.output, FILES.patch].every((name) => existsSync(join(folder, name))) &&
    readFileSync(join(folder, FILES.patch), 'utf8') === patch
  );
}

async function runTests(instance: Instance, patch: string, folder: string, grader: Grader): Promise<Grade> {
  const { timeoutMs, openFileLimit, network, signal } = grader;
  const log = (line: string): void =>
    appendToFile(join(folder, FILES.log), `${new Date().toISOString()} ${printable(line)}\n`);
  await grader.connect();
  try {
    const outputFile = join(folder, FILES.output);
    const options = { timeoutMs, openFileLimit, network, outputFile, log, signal };
    const { outcome, evalScript } = await grader.runner.test(instance, patch, options);
    // Interrupted tests must not be graded as failed.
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
    const detail = inEvalTerms(error);
    log(`The infrastructure failed: ${detail}`);
    const failureReason = { kind: 'infrastructure', reason: 'container_unavailable' } as const;
    return { outcome: 'infrastructure', detail, failureReason };
  }
}

function gradeOutput(instance: Instance, patch: string, folder: string, hasTimedOut = false): Grade {
  const output = readFileSync(join(folder, FILES.output), 'utf8');
  const { report, suspicions, failureReason, error } = benchmarkOf(instance).grade(instance, output, patch);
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
