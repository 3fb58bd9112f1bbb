import type { AttemptContext } from '../../attempt/executor.js';
import { EnvironmentError, StreamError } from '../../core/errors.js';
import type { Failure } from '../../core/events.js';
import type { LocalOptions } from '../../environment/sandboxes.js';
import type { Budget } from '../../manifest/manifest.js';
import type { Confinement } from '../../remote/wire-job.js';
import type { Checkpoint } from '../../store/ledger.js';
import type { BlobStore } from '../../workspace/blob-store.js';
import { deriveImage, type ImageNaming, testSpecOf } from '../grading/test-spec.js';
import type { Instance } from '../instance.js';
import { type Commit, readCommit } from './read-commit.js';

/** What it takes to set an instance's project up. It holds neither the gold patch nor the test patch. */
export interface Task {
  id: string;
  /** Tells one project's caches from another's. It is never opened as a path. */
  project: string;
  image?: string;
  /** Its files are in the store. Without it, the project is in the image. */
  commit?: Commit & { setup: string[] };
  /** On a server. */
  confinement?: Confinement;
}

export interface SolveRequest extends SolveOptions {
  problemStatement: string;
}

export interface TestRequest extends TestOptions {
  patch: string;
  evalScript: string;
}

/** An engine, or a server. */
export interface TaskRunner extends AsyncDisposable, Pick<Testbeds, 'gradingAccess'> {
  solve(task: Task, request: SolveRequest, context: AttemptContext): Promise<Solution>;
  test(task: Task, request: TestRequest): Promise<TestRun['outcome']>;
}

/** Only this side of a runner sees whole records, and reads the repositories that they name. */
export function testbedsOn(runner: TaskRunner, blobs: BlobStore, naming?: ImageNaming): Testbeds {
  async function taskOf(instance: Instance): Promise<Task> {
    refuseImageAssets(instance);
    const { id, image, local } = instance;
    if (!local) return { id, project: instance.repo, image: image ?? deriveImage(instance, naming) };
    const commit = await readCommit(local.repoPath, instance.baseCommit, blobs).catch(failInstanceOnly);
    return { id, project: local.repoPath, image, commit: { ...commit, setup: local.setup } };
  }

  return {
    gradingAccess: runner.gradingAccess,
    async solve(instance, options, context) {
      const { problemStatement } = instance;
      return runner.solve(await taskOf(instance), { ...options, problemStatement }, context);
    },
    async test(instance, patch, options) {
      const task = await taskOf(instance);
      const { evalScript } = testSpecOf(instance, naming);
      return { outcome: await runner.test(task, { ...options, patch, evalScript }), evalScript };
    },
    [Symbol.asyncDispose]: async () => runner[Symbol.asyncDispose](),
  };
}

/** An image or a commit that one instance lacks is no reason to stop the others. */
export function failInstanceOnly(error: unknown): never {
  if (!(error instanceof EnvironmentError)) throw error;
  throw new StreamError('environment', error.message, { cause: error });
}

function refuseImageAssets({ id, imageAssets }: Instance): void {
  const text = typeof imageAssets === 'string' ? imageAssets : JSON.stringify(imageAssets ?? null);
  // Pictures that only illustrate the problem statement are not needed to test.
  if (!/"(test_)?patch"\s*:\s*\[\s*[^\s\]]|^\s*\[\s*[^\s\]]/.test(text)) return;
  throw new StreamError(
    'environment',
    `${id} needs the binary files of its image_assets, which are not supported. Leave the instance out.`,
  );
}

export interface TestbedOptions extends LocalOptions {
  imageNaming?: ImageNaming;
  /** For the images that were pulled for an evaluation. Default: no bound. */
  maxImageBytes?: number;
  onProgress(message: string): void;
}

export interface SolveOptions {
  model?: string;
  budget: Budget;
  timeoutMs: number;
  /** The kernel refuses edits to tests and their configuration, and new tests stay out of the patch. */
  protectTests: boolean;
  /** Names the conversation. */
  attemptId: string;
  /** The agent goes on from here, if it fits the project. */
  resume?: Checkpoint;
}

export interface Solution {
  /** After a failure, what the work had got to. */
  patch: string;
  summary: string;
  failure?: Failure;
  /** Files that the agent wrote and that are not in the patch. */
  leftOut: string[];
}

export interface TestOptions {
  timeoutMs: number;
  openFileLimit: number;
  network: boolean;
  /** Gets the evaluation script's output. Not written when the patch does not apply. */
  outputFile: string;
  log(line: string): void;
  signal: AbortSignal;
}

export interface TestRun {
  outcome: 'ran' | 'patch_failed' | 'timed_out';
  evalScript: string;
}

/** Where instances are solved and tested. A `StreamError` is a failure of one instance's infrastructure. */
export interface Testbeds extends AsyncDisposable {
  solve(instance: Instance, options: SolveOptions, context: AttemptContext): Promise<Solution>;
  /** An empty patch tests the project as it is. */
  test(instance: Instance, patch: string, options: TestOptions): Promise<TestRun>;
  /** One sentence for the user: what grading containers get on this engine. */
  readonly gradingAccess: string;
}
