import type { Failure } from '../../events.js';
import type { Budget } from '../../manifest/manifest.js';
import type { Checkpoint } from '../../store/progress.js';
import type { AttemptContext } from '../../supervisor/executor.js';
import type { LocalOptions } from '../../supervisor/local/services.js';
import type { ImageNaming } from '../grading/test-spec.js';
import type { Instance } from '../instance.js';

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
