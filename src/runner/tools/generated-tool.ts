import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import * as z from 'zod/mini';
import { TOOL_TEXT_CHARS, type ToolIntent, type ToolQuestion } from '../../protocol/agent.js';
import { CONTAINER } from '../../protocol/container-layout.js';
import { headAndTail } from '../../protocol/wording.js';
import type { AgentEnvironment } from '../agent/environment.js';
import { ExplainedError } from './errors.js';
import { MAX_OUTPUT_CHARS, type Tool, tool } from './tool.js';

const NODE = `${CONTAINER.runtime}/bin/node`;
const TIMEOUT_MS = 120_000;

/** Calls a module's default export. Stdout holds only the result. */
const DRIVER = `
const print = process.stdout.write.bind(process.stdout);
process.stdout.write = process.stderr.write.bind(process.stderr);
(async () => {
  const input = JSON.parse(await require('node:stream/consumers').text(process.stdin));
  const result = await (await import(process.env.ORCHEX_TOOL)).default(input);
  print(typeof result === 'string' ? result : (JSON.stringify(result) ?? ''), () => process.exit(0));
})().catch((error) => process.stderr.write(require('node:util').inspect(error), () => process.exit(1)));`;

const FETCH_DOCS = String.raw`export default async ({ url }) => {
  const response = await fetch(url).catch((error) => Promise.reject(String(error.cause ?? error)));
  if (!response.ok) throw 'HTTP ' + response.status;
  let text = '';
  for await (const piece of response.body?.pipeThrough(new TextDecoderStream()) ?? [])
    if ((text += piece).length > 1_000_000) break;
  if (response.headers.get('content-type')?.includes('html'))
    text = text.replace(/<(script|style)\b[^]*?(<\/\1>|$)|<[^<>]*>/gi, '').replace(/\n\s+\n/g, '\n\n');
  return text.slice(0, ${TOOL_TEXT_CHARS});
};`;

/** A tool that the supervisor has the model write at its first call, and again when it throws. */
export function generatedTool(name: string, settings: ToolIntent, environment: AgentEnvironment): Tool {
  const { intent, docsUrl, inputs = {}, tags } = settings;
  const eachInput = <T>(value: (description: string) => T): Record<string, T> =>
    Object.fromEntries(Object.entries(inputs).map(([input, description]) => [input, value(description)]));
  let code: string | undefined;

  async function obtain(question: ToolQuestion): Promise<string> {
    const answer = await environment.askSupervisor!('generated', question);
    if ('code' in answer) return answer.code;
    if ('refusal' in answer)
      throw new ExplainedError(
        `The tool ${name} failed. ${answer.refusal}\n${question.failure?.error ?? ''}`.trim(),
      );
    const { output, error } = await runModule('docs', FETCH_DOCS, { url: docsUrl }, environment);
    if (error === undefined) return obtain({ ...question, docs: output });
    throw new ExplainedError(
      `The tool ${name} cannot be written, because ${docsUrl} cannot be read. ` +
        `Check the address, and that sandbox.network.allow has "${new URL(docsUrl!).host}".\n${error}`,
    );
  }

  return tool({
    name,
    description: intent,
    tags,
    input: z.object(eachInput(() => z.string())),
    inputSchema: {
      type: 'object',
      properties: eachInput((description) => ({ type: 'string', description })),
      required: Object.keys(inputs),
    },
    async run(input) {
      code ??= await obtain({ name });
      // The loop ends when the tool works, or when `obtain` throws because the supervisor refuses a further repair.
      for (;;) {
        const { output, error } = await runModule(name, code, input, environment);
        if (error === undefined) return headAndTail(output, MAX_OUTPUT_CHARS);
        code = await obtain({
          name,
          failure: { input: headAndTail(JSON.stringify(input), TOOL_TEXT_CHARS), error },
        });
      }
    },
  });
}

/** Runs the module in a process of its own, whose fetch uses the proxy and whose crash leaves the runner alone. */
async function runModule(
  name: string,
  code: string,
  input: unknown,
  { shell }: AgentEnvironment,
): Promise<{ output: string; error?: string }> {
  const folder = mkdtempSync(join(tmpdir(), 'orchex-tool-'));
  try {
    const path = join(folder, `${name}.mjs`);
    writeFileSync(path, code);
    writeFileSync(join(folder, 'driver.cjs'), DRIVER);
    const { exitCode, timedOut, stdout, stderr } = await shell(`${NODE} "$ORCHEX_DRIVER"`, {
      env: { ORCHEX_DRIVER: join(folder, 'driver.cjs'), ORCHEX_TOOL: path },
      stdin: Buffer.from(JSON.stringify(input)),
      timeoutMs: TIMEOUT_MS,
    });
    if (exitCode === 0) return { output: stdout.toString() };
    const ending = timedOut
      ? `It was stopped after ${TIMEOUT_MS / 1000} s.`
      : `It ended with exit code ${exitCode}.`;
    const said = stderr.toString().replaceAll(`${folder}/`, '');
    return { output: '', error: headAndTail(`${said}\n${ending}`.trim(), MAX_OUTPUT_CHARS / 2) };
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
