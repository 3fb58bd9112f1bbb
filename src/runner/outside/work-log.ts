// Turns an outside agent's events into the reports that the built-in agent makes.
import { existsSync } from 'node:fs';
import type { AgentEvent } from '../../protocol/outside-agents/contract.js';
import { headAndTail } from '../../protocol/wording.js';
import type { AgentEnvironment } from '../agent/environment.js';
import { detailOf } from '../tools/execution.js';
import { locate } from '../tools/paths.js';
import { findRefusal } from '../tools/refusals.js';

const MAX_RECORDED_CHARS = 8000;

type Call = Extract<AgentEvent, { type: 'call' }> & { startedAt: number };

export class WorkLog {
  sessionId: string | undefined;
  /** Its last words. */
  summary = '';
  error: string | undefined;
  readonly #calls = new Map<string, Call>();
  #queue: Promise<void> = Promise.resolve();

  constructor(private readonly environment: AgentEnvironment) {}

  add(events: AgentEvent[]): void {
    for (const event of events) {
      // A model call can follow at once, and its checkpoint needs the id.
      if (event.type === 'session') this.sessionId ??= event.id || undefined;
      this.#queue = this.#queue.then(() => this.#take(event));
    }
  }

  settled(): Promise<void> {
    return this.#queue;
  }

  async #take(event: AgentEvent): Promise<void> {
    if (event.type === 'error') this.error = event.message;
    else if (event.type === 'text') this.summary = (event.isPiece ? this.summary : '') + event.text;
    else if (event.type === 'call' && !this.#calls.has(event.id)) this.#start(event);
    else if (event.type === 'result') await this.#finish(event);
  }

  #start(call: Omit<Call, 'startedAt'>): void {
    const { report } = this.environment;
    this.#calls.set(call.id, { ...call, startedAt: performance.now() });
    this.summary = '';
    const json = JSON.stringify(call.input);
    const input = json.length > MAX_RECORDED_CHARS ? headAndTail(json, MAX_RECORDED_CHARS) : call.input;
    const toolCalls = [{ id: nameOf(call.id), name: nameOf(call.tool), input }];
    report({ type: 'message', message: { role: 'assistant', text: '', toolCalls } });
    const { file_path: file, filePath, path = file ?? filePath ?? call.writes?.[0] } = call.input;
    report({ type: 'tool_started', tool: call.tool, detail: detailOf({ ...call.input, path }) });
  }

  async #finish({ id, output, isError }: Extract<AgentEvent, { type: 'result' }>): Promise<void> {
    const { report } = this.environment;
    const call = this.#calls.get(id);
    if (!call) return;
    this.#calls.delete(id);
    for (const path of await this.#refusedPaths(call, output, isError))
      report({ type: 'write_refused', path });
    const durationMs = Math.round(performance.now() - call.startedAt);
    report({ type: 'tool_finished', tool: call.tool, isError, durationMs });
    const result = { callId: nameOf(id), output: headAndTail(output, MAX_RECORDED_CHARS), isError };
    report({ type: 'message', message: { role: 'tool', results: [result] } });
  }

  async #refusedPaths({ input, writes = [] }: Call, output: string, isError: boolean): Promise<string[]> {
    const { environment } = this;
    if (typeof input.command === 'string') {
      // The two outputs come mixed, and not every agent gives the exit code.
      const result = { exitCode: 1, stdout: Buffer.alloc(0), stderr: Buffer.from(output) };
      return (await findRefusal(input.command, result, environment)) ?? [];
    }
    // Each agent words a refusal in its own way, and no edit of such a file could have worked.
    const named = isError ? writes.filter((path) => path && !path.includes('\0')) : [];
    const places = await Promise.all(named.map((path) => locate(path, environment)));
    return places.filter(({ owned, absolute }) => !owned && existsSync(absolute)).map(({ path }) => path);
  }
}

/** The supervisor stops a sandbox that sends an empty or a long name. */
function nameOf(text: string): string {
  return text.slice(0, 256) || 'unnamed';
}
