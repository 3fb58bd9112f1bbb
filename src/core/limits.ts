const MIB = 1024 * 1024;

/** Fixed bounds on untrusted input, set well above real use. */
export const LIMITS = {
  manifestBytes: 8 * MIB,
  yamlAliases: 10_000,
  streams: 5000,
  artifactBytes: 1024 * MIB,
  artifactFiles: 50_000,
  pathBytes: 4096,
  discardedPathsListed: 200,
  connectionsPerSandbox: 128,
  connectionsOverSandboxLife: 50_000,
  /** Every checkpoint collects the changed files again. */
  collectedBytesPerSandbox: 4096 * MIB,
  conversationCharacters: 64 * MIB,
  activityCharacters: 16 * MIB,
  /** For a command that is given no time limit. */
  commandMs: 600_000,
  /** Open files while a task's tests run: the official harness's default. */
  gradingOpenFiles: 4096,
  runnerReplyMs: 60_000,
  /** For the calls that go through the whole workspace, and for collecting an artifact. */
  runnerScanMs: 600_000,
} as const;

/** What a file or folder takes on disk, however little it holds. */
export const DISK_BLOCK_BYTES = 4096;
