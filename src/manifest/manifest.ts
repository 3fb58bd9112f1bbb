/** A manifest after loading: checked, normalised, with every default filled in. Plain JSON data. */
import type { StreamStatus } from '../core/events.js';
import type { Access, ToolSettings } from '../protocol/agent.js';
import type { Effort } from '../protocol/model.js';
import type { AgentProgram } from '../protocol/outside-agents/catalog.js';

export interface DockerfileOptions {
  /** The folder that is the build context. Default: the project root. */
  context?: string;
  args?: Record<string, string>;
  /** The stage to stop at. Default: the last. */
  target?: string;
}

export const TOOLCHAINS = ['node', 'bun', 'python', 'go', 'rust', 'java'] as const;
export type ToolchainName = (typeof TOOLCHAINS)[number];

/** A server that runs beside a sandbox. It has an image, a command or both. */
export interface Service {
  /** Default: the sandbox's own. */
  image?: string;
  /** A shell command. Default: the image's own. */
  command?: string;
  env?: Record<string, string>;
  /** A shell command that passes once the service can be used. */
  ready?: string;
}

/** The part of a dev container that can be applied only once its image is there. The rest becomes other settings. */
export interface DevcontainerSettings {
  /** Of devcontainer.json, from the project root. */
  path: string;
  features: { reference: string; options: Record<string, string> }[];
  /** Features to install as early as their dependencies allow. */
  installOrder: string[];
  /** By a feature's reference, the digest that the lockfile pins. */
  integrity: Record<string, string>;
  /** Variables whose values hold `${containerEnv:NAME}`. */
  env: Record<string, string>;
  containerUser?: string;
  remoteUser?: string;
}

export interface SandboxSettings {
  image?: string;
  /** Relative to the project root. */
  dockerfile?: string;
  dockerfileOptions?: DockerfileOptions;
  devcontainer?: DevcontainerSettings;
  /** The distribution's packages to add to the image. */
  packages?: string[];
  /** Versions that replace those that the project pins. */
  toolchains?: Partial<Record<ToolchainName, string>>;
  /** By host name. */
  services?: Record<string, Service>;
  /** The image's platform, such as `linux/amd64`. Default: the engine's. */
  platform?: string;
  runtime?: string;
  cpus: number;
  memoryBytes: number;
  pids: number;
  diskBytes: number;
  network: { allow: string[] };
  env: Record<string, string>;
  passEnv: string[];
  include: string[];
  hide: string[];
  scratch: string[];
  visibility: 'repo' | 'declared';
  /** `auto` detects the install command, `none` installs nothing. */
  dependencies: 'auto' | 'none';
  /** Work commands find the model APIs at a local address, with placeholder keys. */
  modelGateway?: boolean;
  /** `.git` holds HEAD's ancestors and their tags. */
  history?: boolean;
}

/** For a command stage, `auto` detects the commands and an empty list is off. A model stage on `auto` runs for complex changes. */
export interface Checks {
  parse: boolean;
  compile: 'auto' | string[];
  lint: 'auto' | string[];
  test: 'auto' | string[];
  review: 'auto' | 'on' | 'off';
  consensus: 'auto' | 'on' | 'off';
  reviewModel?: string;
}

export const DEFAULT_CHECKS: Readonly<Checks> = {
  parse: true,
  compile: [],
  lint: [],
  test: [],
  review: 'off',
  consensus: 'off',
};

export interface ApprovalRules {
  plan: boolean;
  /** Every diff. Otherwise only one of more than `lines` lines, or one that touches `paths`. */
  diff: boolean;
  lines?: number;
  paths: string[];
  /** What an agent gets on request, without anyone being asked. */
  grant?: Access;
}

export interface Budget {
  maxTurns?: number;
  maxTokens?: number;
  maxCostUsd?: number;
}

/** In US dollars for a million tokens. */
export interface ModelPrice {
  input: number;
  output: number;
  cacheRead?: number;
  cacheWrite?: number;
  contextWindow?: number;
}

/**
 * Every list of patterns (`owns`, `reads`, `include`, `hide`, `scratch`) is in the form that
 * `protocol/path-pattern.ts` matches: relative, `/`-separated, and ending in `/` for a whole folder.
 */
export interface Stream {
  id: string;
  name: string;
  deps: string[];
  owns: string[];
  reads: string[];
  /** Work for a model. Never set together with `commands`. With neither, the stream only sets up and verifies. */
  plan?: string;
  /** The project's file whose graph carries out the plan, in place of the built-in agent. */
  agent?: string;
  /** The outside agent that carries it out. Never set together with `agent`. */
  program?: AgentProgram;
  tools?: ToolSettings;
  commands: string[];
  /** The manifest's, then the stream's own. */
  setup: string[];
  /** Left out where the manifest has none. Then checks on `auto` use the build that is detected. */
  build?: string[];
  verify: string[];
  checks: Checks;
  approval: ApprovalRules;
  timeoutMs: number;
  /** The stream's own choice, else the manifest's. The broker fills in what is missing. */
  provider?: string;
  model?: string;
  effort?: Effort;
  /** The manifest's, by `provider/model`. */
  prices?: Record<string, ModelPrice>;
  /** The stream's own budget. */
  budget: Budget;
  /** The manifest's `sandbox` with the stream's on top. */
  sandbox: SandboxSettings;
  maxRetries: number;
  retryDelayMs: number;
  retryBackoff: number;
  continueOnError: boolean;
  /** State that the manifest itself records. */
  status?: StreamStatus;
  attempts?: number;
  appliedAt?: string;
  error?: string;
  parentStreamId?: string;
}

/** What one attempt needs of a stream. Scheduling, retries and approval are the run's. */
export type Job = Omit<
  Stream,
  'deps' | 'approval' | 'maxRetries' | 'retryDelayMs' | 'retryBackoff' | 'continueOnError'
>;

export interface Manifest {
  feature: string;
  execution: { concurrency: number; delayMs: number; allowHandover: boolean; combinedCheck: boolean };
  selfHealing: { enabled: boolean; maxAttempts: number; strategies: string[] };
  /** For the whole run. */
  budget: Budget;
  /** Every stream comes after its deps; otherwise the order is the file's. */
  streams: Stream[];
}

export function withGrants<S extends Job>(stream: S, grants: Access | undefined): S {
  if (!grants) return stream;
  const { owns, sandbox } = stream;
  const allow = [...new Set([...sandbox.network.allow, ...grants.hosts])];
  return {
    ...stream,
    owns: [...new Set([...owns, ...grants.paths])],
    sandbox: { ...sandbox, network: { allow } },
  };
}

export function withoutChecks(job: Job): Job {
  return { ...job, checks: { ...DEFAULT_CHECKS, parse: false } };
}

export interface BuildPlan {
  commands: string[];
  isDetected: boolean;
}

export function detectsBuild({ build, checks }: Pick<Stream, 'build' | 'checks'>): boolean {
  return build === undefined && [checks.compile, checks.lint, checks.test].includes('auto');
}

export function hasWork({ plan, commands }: Job): boolean {
  return plan !== undefined || commands.length > 0;
}

/** The stream reduced to its environment, its build and its verify commands. */
export function withoutWork(stream: Job): Job {
  const { checks, ...rest } = withoutChecks(stream);
  // With no change to check, this stage runs nothing. It only keeps the detected build.
  const compile = detectsBuild(stream) ? 'auto' : [];
  return {
    ...rest,
    checks: { ...checks, compile },
    plan: undefined,
    agent: undefined,
    program: undefined,
    commands: [],
  };
}

export function buildOf(stream: Job, detected: string[]): BuildPlan | undefined {
  const isDetected = detectsBuild(stream);
  const commands = isDetected ? detected : (stream.build ?? []);
  return commands.length > 0 ? { commands, isDetected } : undefined;
}

export function usesModel(stream: Job): boolean {
  const { plan, checks } = stream;
  return plan !== undefined || checks.review !== 'off' || checks.consensus !== 'off' || usesGateway(stream);
}

export function usesGateway({ plan, commands, program, sandbox }: Job): boolean {
  return plan === undefined ? sandbox.modelGateway === true && commands.length > 0 : program !== undefined;
}

/** What makes a stream use the gateway, as a manifest says it. */
export function gatewaySetting({ program }: Job): string {
  return program ? `agent: ${program.name}` : 'sandbox.modelGateway';
}
