import { type ChildProcess, fork } from 'node:child_process';
import { packagePath } from '../../core/directories.js';
import { printableLine } from '../../core/text.js';
import { someLines } from '../../protocol/wording.js';
import {
  languageOf,
  MAX_SOURCE_BYTES,
  PARSE_TIMEOUT_MS,
  type ParseAnswers,
  type ParseReply,
  type ParseRequest,
  type SyntaxFinding,
} from './messages.js';

const START_TIMEOUT_MS = 20_000;
const IDLE_MS = 10_000;
const NODE_FLAGS = [
  // Optimising a grammar takes far longer than parsing a file with it.
  '--liftoff-only',
  '--wasm-max-mem-pages=8192',
  '--max-old-space-size=256',
];

const MAX_LISTED = 5;

const WITH_INTERFACE = new Set<unknown>(['typescript', 'tsx', 'javascript', 'python', 'go', 'rust', 'java']);

/**
 * Parses untrusted files, one at a time, in a process of its own, where no file can block or crash the
 * supervisor. The process starts with the first file and ends when it is idle.
 */
export class SyntaxParser implements Disposable {
  #child: ChildProcess | undefined;
  #idle: NodeJS.Timeout | undefined;
  #queue: Promise<unknown> = Promise.resolve();
  #disposed = false;

  /** `undefined` for a file in an unknown language, a binary file, or one that is too large or too slow to parse. */
  async ask<Job extends keyof ParseAnswers>(
    job: Job,
    path: string,
    content: Buffer,
  ): Promise<ParseAnswers[Job] | undefined> {
    const language = languageOf(path);
    if (!language || content.length > MAX_SOURCE_BYTES || content.includes(0)) return undefined;
    const reply = this.#queue.then(() =>
      this.#send({ job, path, language, text: content.toString().replace(/^\uFEFF/, '') }),
    );
    this.#queue = reply.catch(() => undefined);
    return (await reply).answer as ParseAnswers[Job] | undefined;
  }

  async #send(request: ParseRequest): Promise<ParseReply> {
    if (this.#disposed) return {};
    clearTimeout(this.#idle);
    if (!this.#child?.connected) this.#child = startProcess();
    const reply = await exchange(this.#child, request);
    // A parse that was cut short leaves the parser's memory in an unknown state.
    if (!reply.answer) this.#stop();
    else this.#idle = setTimeout(() => this.#stop(), IDLE_MS).unref();
    return reply;
  }

  #stop(): void {
    clearTimeout(this.#idle);
    this.#child?.kill('SIGKILL');
    this.#child = undefined;
  }

  [Symbol.dispose](): void {
    this.#disposed = true;
    this.#stop();
  }
}

function startProcess(): ChildProcess {
  return fork(packagePath('dist', 'parser.js'), {
    execArgv: NODE_FLAGS,
    env: {},
    serialization: 'advanced',
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
  }).on('error', () => undefined);
}

function exchange(child: ChildProcess, request: ParseRequest): Promise<ParseReply> {
  return new Promise((resolve) => {
    const settle = (reply: ParseReply): void => {
      clearTimeout(timer);
      child.off('message', settle).off('exit', giveUp).off('error', giveUp);
      resolve(reply);
    };
    const giveUp = (): void => settle({});
    const timer = setTimeout(giveUp, START_TIMEOUT_MS + PARSE_TIMEOUT_MS);
    child.on('message', settle).on('exit', giveUp).on('error', giveUp);
    if (child.connected) child.send(request);
  });
}

/** `undefined` where the file has no grammar or is too large. */
export async function findSyntaxErrors(
  path: string,
  content: Buffer,
  parser: SyntaxParser,
): Promise<SyntaxFinding[] | undefined> {
  return (await parser.ask('errors', path, content))?.map(({ finding }) => finding);
}

/** The findings in `after` that `before` did not have. */
export async function findNewSyntaxErrors(
  path: string,
  { before, after }: { before?: Buffer; after: Buffer },
  parser: SyntaxParser,
): Promise<SyntaxFinding[] | undefined> {
  const found = await parser.ask('errors', path, after);
  if (!found?.length) return found && [];
  const old = (before && (await parser.ask('errors', path, before))) ?? [];
  const unmatched = old.map(({ fingerprint }) => fingerprint);
  return found.flatMap(({ finding, fingerprint }) => {
    const at = unmatched.indexOf(fingerprint);
    if (at === -1) return [finding];
    unmatched.splice(at, 1);
    return [];
  });
}

export function listFindings(path: string, findings: SyntaxFinding[]): string {
  const lines = findings.map(({ line, column, message }) =>
    printableLine(`${path}:${line}:${column}: ${message}`),
  );
  return someLines(lines, MAX_LISTED).join('\n');
}

/**
 * A file's public names, each with its declaration without bodies, comments and private members.
 * `undefined` for other languages and for a file that is too large.
 */
export async function exportedInterface(
  path: string,
  content: Buffer,
  parser: SyntaxParser,
): Promise<Map<string, string> | undefined> {
  return WITH_INTERFACE.has(languageOf(path)) ? parser.ask('interface', path, content) : undefined;
}
