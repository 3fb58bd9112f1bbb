import type { HarborTask } from './benchmarks/harbor/task.js';

/**
 * One task of a data set. A record in SWE-bench's v5 format states its image, script and log parser, and the user's
 * own record may do so too. For a record in the older, classic format they are derived from `repo` and `version`.
 */
export interface Instance {
  id: string;
  /** Its name in `benchmarks/catalog.ts`. Absent for SWE-bench, since stored grades are keyed by the whole instance. */
  benchmark?: string;
  repo: string;
  baseCommit: string;
  version?: string;
  problemStatement: string;
  goldPatch: string;
  testPatch: string;
  failToPass: string[];
  passToPass: string[];
  image?: string;
  evalScript?: string;
  /** Such as `parse_log_django`. */
  logParser?: string;
  evalType: 'pass_and_fail' | 'fail_only';
  /** Binary files to place before testing, as the record holds them. */
  imageAssets?: unknown;
  /** SWE-rebench's recipe, with the record's own keys, less those that are null. */
  installConfig?: Record<string, unknown>;
  /** What a record of Pro or SWE-smith says of its tests. */
  tests?: {
    /** The command that puts the tests in place. */
    restore?: string;
    /** The files or tests to run. */
    selected?: string[];
    /** In place of the command that is known for the repository. */
    command?: string;
  };
  /** Set for a Harbor task, which has no patches and no lists of tests. */
  harbor?: HarborTask;
  /** Set for the user's own task, whose files come from a local repository and not from the image. */
  local?: {
    /** Absolute. In a record it is relative to the data set's file. */
    repoPath: string;
    setup: string[];
    testCommand: string;
  };
}

export interface Prediction {
  instanceId: string;
  model: string;
  /** Empty where the record has `null` or `""`. */
  patch: string;
}
