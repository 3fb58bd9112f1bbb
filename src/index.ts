export {
  EnvironmentError,
  type ErrorCategory,
  OrchexError,
  type Stage,
  StreamError,
  UsageError,
} from './core/errors.js';
export type { Failure, Phase, RunEvent, RunStatus, StreamStatus } from './core/events.js';
export {
  createSandbox,
  type SandboxArtifact,
  type SandboxHandle,
  type SandboxOptions,
} from './library/sandbox.js';
export { check, run, type Run, type RunOptions } from './library/run.js';
export {
  type LoadedManifest,
  loadManifest,
  ManifestError,
  type ManifestOptions,
  type ManifestProblem,
  parseManifest,
} from './manifest/loader.js';
export type { Budget, Manifest, SandboxSettings, Stream } from './manifest/manifest.js';
export * from './runner/agent-api.js';
export type { RunSummary, StreamSummary, VerifyResult } from './store/summary.js';
export type { ApprovalRequest, Approver, Verdict } from './run/approval.js';
export type { CheckSummary, StreamCheck } from './run/check.js';
export { CloudExecutor, type ExecutionRequest, type ExecutionResult } from './remote/cloud-executor.js';
export type { CloudExecutorConfig } from './remote/job-client.js';
export type { Artifact } from './protocol/file-entry.js';
