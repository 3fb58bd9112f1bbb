/** Where things are inside every container. */
export const CONTAINER = {
  workspace: '/workspace',
  runner: '/orchex/runner.cjs',
  /** A read-only volume with a Node that runs in any image. */
  runtime: '/orchex/runtime',
  /** Larger modules that only some streams need. */
  extras: '/orchex/extras',
  /** First on the PATH where the image has git. */
  gitShimFolder: '/orchex/shim',
  home: '/orchex/home',
  /** Copies of the writable files as the stream found them, for the first git commit. */
  baseline: '/orchex/baseline',
  /** A root-owned file in a folder set up like the workspace's, to prove the ownership rule on. */
  canary: '/orchex/proof/canary',
} as const;

/** The uid and gid of every process that a stream runs. */
export const AGENT_ID = 10001;

/** Sticky and group-writable: the agent can add entries, and can remove only its own. */
export const SHARED_FOLDER_MODE = 0o1775;
