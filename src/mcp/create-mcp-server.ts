import { McpServer } from '@modelcontextprotocol/sdk/server/mcp.js';
import type { CallToolResult } from '@modelcontextprotocol/sdk/types.js';
import * as z from 'zod';
import { streamsFromPlan } from '../authoring/streams-from-plan.js';
import { UsageError } from '../errors.js';
import type { RunEvent } from '../events.js';
import { packageVersion } from '../package-root.js';
import { messageOf } from '../protocol/error-details.js';
import { rollbackRun } from '../supervisor/review/review-run.js';
import { printable, printableJson } from '../terminal-text.js';
import type { Scope } from './admit-manifest.js';
import { OneAtATime } from './one-at-a-time.js';
import { Orchestration } from './orchestration.js';
import { readPlan } from './read-plan.js';
import { reportProgress } from './report-progress.js';

const list = (description: string) => z.array(z.string()).optional().describe(description);

/** The common keys, for the caller to read. The manifest's own checks judge the rest. */
const stream = z.looseObject({
  name: z.string().optional(),
  owns: list('The only files, folders and patterns that it may change.'),
  reads: list('Files that its agent is given as context.'),
  deps: list('Ids of the streams that must be complete first.'),
  plan: z.string().optional().describe('The work, as instructions for an agent.'),
  commands: list('The work, as shell commands, in place of a plan.'),
  setup: list('Shell commands that run first, and can reach the package registries.'),
  build: list('Shell commands that build the project, before the work and again before verify.'),
  verify: list('Shell commands that must pass before anything lands.'),
});
const run = z.string().optional().describe("A run's id. Default: the latest.");

export interface McpOptions extends Scope {
  progressLine(event: RunEvent): string | undefined;
}

export function createMcpServer(options: McpOptions): McpServer {
  const { root } = options;
  const server = new McpServer({ name: 'orchex-sandbox', version: packageVersion() });
  const orchestration = new Orchestration(options);
  const calls = new OneAtATime();

  server.registerTool(
    'init',
    {
      description:
        'Check and save a manifest of streams: tasks that each change only the files they own. Runs nothing.',
      inputSchema: z.looseObject({
        feature: z.string().describe('Names the work.'),
        streams: z.union([z.record(z.string(), stream), z.array(stream)]).describe('The streams, by id.'),
      }),
    },
    (manifest, { signal }) => answer(() => calls.change(signal, () => orchestration.init(manifest))),
  );
  server.registerTool(
    'add_stream',
    { description: 'Add one stream to the active manifest.', inputSchema: stream.extend({ id: z.string() }) },
    ({ id, ...keys }, { signal }) =>
      answer(() => calls.change(signal, () => orchestration.addStream(id, keys))),
  );
  server.registerTool(
    'learn',
    {
      description: 'Turn a Markdown plan into the active manifest, and return it for review. Runs nothing.',
      inputSchema: z.strictObject({
        path: z.string().optional().describe("The plan's file, inside the project."),
        markdown: z.string().optional().describe('The plan itself, in place of a path.'),
      }),
    },
    ({ path, markdown }, { signal }) =>
      answer(() =>
        calls.change(signal, async () => {
          if ((path === undefined) === (markdown === undefined))
            throw new UsageError('Give either "path" or "markdown".');
          const { manifest, notes } = await streamsFromPlan(markdown ?? (await readPlan(root, path!)), root);
          return { ...(await orchestration.init(manifest)), manifest, notes };
        }),
      ),
  );
  server.registerTool(
    'execute',
    {
      description:
        'Run the streams that have not landed, each in a sandbox, and land what passes. Returns the summary. ' +
        'Only the user can answer a stream that is awaiting_approval.',
      inputSchema: z.strictObject({
        streams: list('Run only these, and their deps that have not landed.'),
        dryRun: z.boolean().optional().describe('Land nothing.'),
        check: z
          .boolean()
          .optional()
          .describe(
            'Do no work: only run every build and verify command on the untouched tree. Calls no model.',
          ),
      }),
    },
    ({ check, ...choices }, request) =>
      answer(async () => {
        using progress = reportProgress(request);
        const { signal } = request;
        const onEvent = (event: RunEvent): void => progress.send(options.progressLine(event));
        if (check && choices.streams)
          throw new UsageError('A check tries every stream. Leave out "streams".');
        return await calls.run<object>(signal, () =>
          check
            ? orchestration.check({ signal, onEvent })
            : orchestration.execute({ ...choices, signal, onEvent }),
        );
      }),
  );
  server.registerTool(
    'status',
    {
      description: "The active manifest's waves, and the summary of its latest run, also while that runs.",
      inputSchema: z.strictObject({ run }),
      annotations: { readOnlyHint: true },
    },
    (target) => answer(() => orchestration.status(target.run)),
  );
  server.registerTool(
    'complete',
    {
      description:
        'Archive the active manifest, finished or not, to make room for the next. Landed files stay.',
    },
    ({ signal }) => answer(() => calls.change(signal, () => orchestration.complete())),
  );
  server.registerTool(
    'rollback-stream',
    {
      description: "Put a landed stream's files back as they were. Refuses if one has been edited since.",
      inputSchema: z.strictObject({ stream: z.string().describe("The stream's id."), run }),
    },
    (target, { signal }) => answer(() => calls.change(signal, () => rollbackRun(root, target))),
  );
  return server;
}

async function answer(work: () => Promise<object>): Promise<CallToolResult> {
  try {
    const result = await work();
    return { content: [{ type: 'text', text: printableJson(result) }], structuredContent: { ...result } };
  } catch (error) {
    return { content: [{ type: 'text', text: printable(messageOf(error)) }], isError: true };
  }
}
