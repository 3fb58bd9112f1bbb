import { EventEmitter, on } from 'node:events';
import { resolve } from 'node:path';
import type { HostTools } from '../attempt/attempt.js';
import { contextWindowOf } from '../broker/context-window.js';
import type { RunEvent } from '../core/events.js';
import { throwExplained } from '../core/full-disk.js';
import { type LoadedManifest, loadManifest, parseManifest } from '../manifest/loader.js';
import type { Hooks } from '../protocol/hooks.js';
import type { Approver } from '../run/approval.js';
import { checkManifest, type CheckSummary } from '../run/check.js';
import { runManifest } from '../run/run.js';
import { runToolCalls } from '../runner/tools/execution.js';
import { selectTools, type Tool, toolSpec } from '../runner/tools/tool.js';
import type { RunSummary } from '../store/summary.js';

export interface RunOptions {
  /** The project. Default: the working directory. */
  root?: string;
  /** Default: the process's. The project's `.env` fills in keys. */
  env?: Record<string, string | undefined>;
  /** Stops the run as Ctrl-C does. */
  signal?: AbortSignal;
  /** Asked about a plan, a diff or an agent's request for access. Without it, the stream waits. */
  approve?: Approver;
  /** These run in this process, with its rights, on whatever input a model chooses. */
  tools?: readonly Tool[];
  /** These run in this process. */
  hooks?: Hooks;
  force?: boolean;
  dryRun?: boolean;
  branch?: string;
  streams?: string[];
  /** Has that stream's agent go on from its work with this message, as `continue` does. Its dependents are not started. */
  feedback?: { stream: string; message: string };
  replay?: string;
  remote?: string;
}

/** Iterating yields the events from then on, and throws if `result` rejects. Leaving the loop does not stop the run. */
export interface Run extends AsyncIterable<RunEvent> {
  /** A failed or interrupted run resolves. A bad manifest or environment rejects. */
  readonly result: Promise<RunSummary>;
}

/** Starts a run. `manifest` is a file's path from the root, or the manifest itself. */
export function run(manifest: string | object, options: RunOptions = {}): Run {
  const { approve, tools = [], ...others } = options;
  const root = resolve(options.root ?? '.');
  const events = new EventEmitter();
  const result = load(manifest, root)
    .then((loaded) =>
      runManifest(loaded, {
        ...others,
        root,
        replay: options.replay && resolve(root, options.replay),
        approver: approve,
        hostTools: tools.length > 0 ? hostTools(tools) : undefined,
        onEvent: (event) => events.emit('event', event),
      }),
    )
    .catch(throwExplained);
  let hasEnded = false;
  function end(): void {
    hasEnded = true;
    events.emit('end');
  }
  result.then(end, end);
  return {
    result,
    async *[Symbol.asyncIterator]() {
      if (!hasEnded)
        for await (const [event] of on(events, 'event', { close: ['end'] })) yield event as RunEvent;
      await result;
    },
  };
}

/** Builds each stream's environment, and runs its build and verify commands on the untouched tree. It calls no model. */
export async function check(
  manifest: string | object,
  options: Pick<RunOptions, 'root' | 'env' | 'signal' | 'remote'> = {},
): Promise<CheckSummary> {
  const root = resolve(options.root ?? '.');
  return checkManifest(await load(manifest, root), { ...options, root }).catch(throwExplained);
}

function load(manifest: string | object, root: string): Promise<LoadedManifest> {
  const options = { contextWindow: contextWindowOf };
  return typeof manifest === 'string'
    ? loadManifest(root, manifest, options)
    : parseManifest(manifest, { ...options, root });
}

/** The caller's tools, as the supervisor offers them to sandboxes. */
function hostTools(tools: readonly Tool[]): HostTools {
  return {
    specs: selectTools(tools, {}).map((tool) => ({
      ...toolSpec(tool),
      tags: [...tool.tags],
      readOnly: tool.readOnly,
    })),
    async run(call, state, { use, tags } = {}) {
      // The stream's choice is applied here again, since a sandbox can ask for any tool.
      const chosen = selectTools(tools, {
        use: use?.filter((name) => tools.some((tool) => tool.name === name)),
        tags,
      });
      return (await runToolCalls([call], chosen, { state, owns: [] }))[0]!;
    },
  };
}
