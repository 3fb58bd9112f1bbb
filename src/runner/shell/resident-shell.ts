import { type ChildProcessByStdio, spawn } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import type { Readable, Writable } from 'node:stream';
import { shellQuote } from '../../protocol/shell-quote.js';
import { finishReading, OutputPipe } from './output-pipe.js';
import { exitStatus } from './process-tree.js';
import type { ShellJob, ShellProcess } from './shell.js';

/** A command that runs longer has its output read as it comes. */
const QUICK_MS = 5;

/**
 * A shell that stays, and forks a subshell for each command: several times cheaper than a spawn from Node.
 * Output goes through FIFOs, because Node's own pipes are sockets, on which `> /dev/stderr` fails.
 */
export class ResidentShell implements ShellProcess {
  readonly #program: string;
  readonly #process: ChildProcessByStdio<Writable, Readable, null>;
  readonly #folder = mkdtempSync('/dev/shm/.orchex-');
  #onStatus: (status: number) => void = () => {};
  #deathStatus: number | undefined;
  #needsPipes = true;

  constructor(program: string, env: NodeJS.ProcessEnv) {
    this.#program = program;
    this.#process = spawn(program, [], { env, detached: true, stdio: ['pipe', 'pipe', 'ignore'] });
    this.#process.stdout.on('data', (line: Buffer) => this.#onStatus(Number(line.toString())));
    this.#process.stdin.on('error', () => {}); // The exit below reports it.
    this.#process.on('error', () => this.#died(126));
    this.#process.on('exit', (code, signal) => this.#died(exitStatus(code, signal) || 126));
    // When memory runs out, the kernel should pick a command and not the runner.
    this.#process.stdin.write('echo 1000 > /proc/self/oom_score_adj\n');
  }

  get pid(): number | undefined {
    return this.#process.pid;
  }

  get isAlive(): boolean {
    return this.#deathStatus === undefined;
  }

  async run(job: ShellJob): Promise<number> {
    const [script, input, out, err] = ['command', 'in', 'out', 'err'].map(
      (name) => `${this.#folder}/${name}`,
    ) as [string, string, string, string];
    if (this.#needsPipes) {
      for (const pipe of [out, err]) rmSync(pipe, { force: true });
      const status = await this.#ask(`command -p mkfifo ${out} ${err}`);
      if (status !== 0) {
        job.stderr.add(Buffer.from('The shell could not run mkfifo.\n'));
        return status;
      }
    }
    writeFileSync(script, job.command);
    if (job.stdin) writeFileSync(input, job.stdin);
    const pipes = [new OutputPipe(out, job.stdout), new OutputPipe(err, job.stderr)];
    const follow = setTimeout(() => pipes.forEach((pipe) => void pipe.follow()), QUICK_MS);
    const exports = Object.entries(job.env).map(([name, value]) => shellQuote(`${name}=${value}`));
    // In a subshell `$$` is the resident shell, so a command that uses it gets a shell of its own.
    const start = /\$\{?\$/.test(job.command) ? `exec ${shellQuote(this.#program)}` : '.';
    const status = await this.#ask(
      `(cd ${shellQuote(job.cwd)} && export ${exports.join(' ')} && ${start} ${script}) >${out} 2>${err} <${job.stdin ? input : '/dev/null'}`,
    );
    clearTimeout(follow);
    this.#needsPipes = !(await finishReading(pipes));
    if (job.stdin) rmSync(input, { force: true });
    if (!this.isAlive) rmSync(this.#folder, { recursive: true, force: true });
    return status;
  }

  #ask(line: string): Promise<number> {
    if (this.#deathStatus !== undefined) return Promise.resolve(this.#deathStatus);
    return new Promise((resolve) => {
      this.#onStatus = resolve;
      this.#process.stdin.write(`${line}; echo $?\n`);
    });
  }

  #died(status: number): void {
    this.#deathStatus = status;
    this.#onStatus(status);
  }
}
