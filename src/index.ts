export {
  EnvironmentError,
  type ErrorCategory,
  OrchexError,
  type Stage,
  StreamError,
  UsageError,
} from './errors.js';
export type { Failure, Phase, RunEvent, RunStatus } from './events.js';
export {
  createSandbox,
  type SandboxArtifact,
  type SandboxHandle,
  type SandboxOptions,
} from './library/create-sandbox.js';
export { check, run, type Run, type RunOptions } from './library/run.js';
export {
  type LoadedManifest,
  loadManifest,
  ManifestError,
  type ManifestOptions,
  type ManifestProblem,
  parseManifest,
} from './manifest/load-manifest.js';
export type { Budget, Manifest, SandboxSettings, Stream, StreamStatus } from './manifest/manifest.js';
export * from './runner/agent-api.js';
export type { RunSummary, StreamSummary, VerifyResult } from './store/run-summary.js';
export type { ApprovalRequest, Approver, Verdict } from './supervisor/approval.js';
export type { CheckSummary, StreamCheck } from './supervisor/check-manifest.js';
export {
  CloudExecutor,
  type ExecutionRequest,
  type ExecutionResult,
} from './supervisor/remote/cloud-executor.js';
export type { CloudExecutorConfig } from './supervisor/remote/job-client.js';
export type { Artifact } from './workspace/tree.js';
