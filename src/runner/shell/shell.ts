import { constants } from 'node:os';
import { resolve } from 'node:path';
import { type CommandOptions, type CommandResult, MAX_TIMER_MS } from '../../protocol/command.js';
import { programIn } from '../../protocol/program-in.js';
import { LimitCounters } from './limit-counters.js';
import { OutputBuffer } from './output-buffer.js';
import { COMMAND_MARKER, killAllOthers, killCommand } from './process-tree.js';
import { ResidentShell } from './resident-shell.js';

const DEFAULT_OUTPUT_BYTES = 256 * 1024;
const SIGNALS = Object.entries(constants.signals);

export interface ShellJob {
  command: string;
  cwd: string;
  env: Record<string, string>;
  stdin: Buffer | undefined;
  stdout: OutputBuffer;
  stderr: OutputBuffer;
}

/** A way to start commands, one at a time. */
export interface ShellProcess {
  /** Leads the session of the current command. */
  readonly pid: number | undefined;
  readonly isAlive: boolean;
  /** Resolves with the exit status, in the shell's convention. */
  run(job: ShellJob): Promise<number>;
}

/** Runs commands with bash where the image has it, and with sh otherwise. */
export class Shell {
  readonly #root: string;
  readonly #open: () => ShellProcess;
  readonly #counters = new LimitCounters();
  #idle: ShellProcess[];
  #commands = 0;

  constructor(
    root: string,
    env: NodeJS.ProcessEnv,
    Kind: new (program: string, env: NodeJS.ProcessEnv) => ShellProcess = ResidentShell,
  ) {
    this.#root = root;
    const program = programIn(`${env.PATH}:/bin`.split(':'), 'bash') ?? '/bin/sh';
    this.#open = () => new Kind(program, env);
    this.#idle = [this.#open()];
  }

  async run(command: string, options: CommandOptions = {}): Promise<CommandResult> {
    const startedAt = performance.now();
    const id = String(++this.#commands);
    const limitHit = this.#counters.watch();
    const shell = this.#take();
    const stdout = new OutputBuffer(options.maxOutputBytes ?? DEFAULT_OUTPUT_BYTES);
    const stderr = new OutputBuffer(options.maxOutputBytes ?? DEFAULT_OUTPUT_BYTES);
    const kill = (): void => void (shell.pid !== undefined && killCommand(shell.pid, id));
    let timedOut = false;
    const timer = setTimeout(
      () => {
        timedOut = true;
        kill();
      },
      Math.min(options.timeoutMs ?? MAX_TIMER_MS, MAX_TIMER_MS),
    );

    const env = { ...options.env, [COMMAND_MARKER]: id };
    const status = await shell
      .run({
        command,
        cwd: resolve(this.#root, options.cwd ?? '.'),
        env,
        stdin: options.stdin,
        stdout,
        stderr,
      })
      .finally(() => clearTimeout(timer));
    if (shell.isAlive && !timedOut) this.#idle.push(shell);
    else kill();

    const exitCode = timedOut ? 128 + constants.signals.SIGKILL : status;
    const signal = SIGNALS.find(([, number]) => number === exitCode - 128)?.[0];
    return {
      exitCode,
      signal,
      timedOut,
      limit: exitCode === 0 ? undefined : signal === 'SIGXFSZ' ? 'disk' : limitHit(),
      durationMs: Math.round(performance.now() - startedAt),
      stdout: stdout.bytes(),
      stderr: stderr.bytes(),
    };
  }

  /** Ends whatever commands left running, so that the workspace holds still. */
  stopEverything(): void {
    this.#idle = [];
    killAllOthers();
  }

  #take(): ShellProcess {
    this.#idle = this.#idle.filter((shell) => shell.isAlive);
    return this.#idle.pop() ?? this.#open();
  }
}
