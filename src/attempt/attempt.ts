// One attempt, from its environment to a verified artifact. The run then lands that, or starts a fix stream.

import { StreamError } from '../core/errors.js';
import { type Failure, failureOf, type StepContext } from '../core/events.js';
import { digestOf } from '../core/files.js';
import type { EnvironmentBuilder } from '../environment/builder.js';
import type { EnvironmentRequest, Services } from '../environment/sandboxes.js';
import { hasWork, type Job } from '../manifest/manifest.js';
import type { AgentSession, AgentTask, ToolSettings } from '../protocol/agent.js';
import type { Artifact } from '../protocol/file-entry.js';
import type { AgentState, Hooks } from '../protocol/hooks.js';
import type { ToolCall, ToolResult } from '../protocol/model.js';
import type { Checkpoint, ResumePoint } from '../store/ledger.js';
import { passGate } from './artifact.js';
import { startVerifier } from './verifier.js';
import { Work } from './work.js';

/** One try at a stream. */
export interface Attempt extends EnvironmentRequest {
  /** The stream's id, or its fix stream's. It names the conversation. */
  id: string;
  dependencies: AgentTask['dependencies'];
  /** The run's other streams. */
  others?: { id: string; owns: string[] }[];
  /** In a fix stream, the conversation that an outside agent goes on with. */
  session?: AgentSession;
  /** The stream's original plan, for reviewers. In a fix stream, `stream.plan` holds the repair instructions instead. */
  goal?: string;
  /** Replaces the agent's usual first message, which presents the plan and the files. */
  firstMessage?: string;
  /** The agent can ask for access or give up, and its conversation is kept to the end. Only a run can go on from that. */
  mayAsk?: boolean;
  /** `undo` takes work that has landed out of `tree`. The checks and reviews judge `paths` of it, with the artifact. */
  landed?: { undo: Artifact; paths: string[] };
  /** How far this attempt had got before it was interrupted. */
  resume?: ResumePoint;
}

export interface AttemptContext extends StepContext {
  /** Saves where the attempt has got to. An agent waits for that before it goes on. */
  checkpoint(point: ResumePoint): void | Promise<void>;
}

export interface AttemptResult {
  /** Has passed the gate. After a failure, it holds the unfinished changes. */
  artifact: Artifact;
  summary: string;
  /** An outside agent's conversation. */
  session?: AgentSession;
  failure?: Failure;
}

/** Where attempts run: a `Host`, or a server. Only what stops the whole run is thrown: an abort or an `EnvironmentError`. */
export interface Executor {
  execute(attempt: Attempt, context: AttemptContext): Promise<AttemptResult>;
  /** Ends a job that a server may still be running, and fetches its last checkpoint. */
  recall?(jobId: string, signal: AbortSignal): Promise<Checkpoint | undefined>;
  /** What the executor's policy does not grant of a stream's settings. */
  refusalsOf?(stream: Job, signal: AbortSignal): Promise<string[]>;
}

/** What the attempts on one machine share. */
export interface AttemptServices extends Services {
  environments: EnvironmentBuilder;
  hooks?: Hooks;
  hostTools?: HostTools;
  /** The last request for each generated tool. Requests wait for each other, so that a tool is written once. */
  toolQueues: Map<string, Promise<unknown>>;
}

/** A library caller's tools. */
export interface HostTools {
  specs: NonNullable<AgentTask['hostTools']>;
  run(call: ToolCall, state: AgentState, choice: ToolSettings | undefined): Promise<ToolResult>;
}

export async function runAttempt(
  services: AttemptServices,
  attempt: Attempt,
  outer: AttemptContext,
): Promise<AttemptResult> {
  // Aborting this closes the attempt's sandboxes however the attempt ends, even one that is still starting.
  const ended = new AbortController();
  const context = { ...outer, signal: AbortSignal.any([outer.signal, ended.signal]) };
  const result: AttemptResult = { artifact: [], summary: '' };
  const gate = (changes: Artifact): Promise<Artifact> => passGate(changes, attempt, services);
  try {
    // Environment: image, dependencies, snapshot and setup, from cached layers.
    const environment = await services.environments.build(attempt, context);

    // Both sandboxes start now, to save time. The one for verify stays idle until the artifact has passed the gate.
    const verify = startVerifier(services, attempt, environment, context);
    await using work = hasWork(attempt.stream)
      ? await Work.open(services, attempt, environment, context)
      : undefined;

    // Work: an agent or commands change the files that the stream owns.
    const { ifUnchanged, ...words } = (await work?.run((files) => (result.artifact = files))) ?? {};
    Object.assign(result, words);

    // Artifact and gate: only those changes leave the sandbox, and the host checks them again.
    result.artifact = await gate(work ? await work.changes() : environment.start);
    // What setup did to the stream's files is not the agent's work.
    const untouched = attempt.startFrom ? [] : environment.start;
    if (ifUnchanged && contentOf(result.artifact) === contentOf(untouched)) throw ifUnchanged;

    // Verify: a fresh sandbox installs, builds and tests the tree that would land.
    const endings = await Promise.allSettled([work?.finish(), verify(result.artifact)]);
    for (const ending of endings) if (ending.status === 'rejected') throw ending.reason;
    return result;
  } catch (error) {
    outer.signal.throwIfAborted();
    if (!(error instanceof StreamError)) throw error;
    return { ...result, failure: failureOf(error) };
  } finally {
    ended.abort(new StreamError('environment', 'The attempt has ended.'));
  }
}

function contentOf(artifact: Artifact): string {
  return digestOf(artifact.map(({ path, after }) => `${path} ${after?.type} ${after?.hash}`).sort());
}
