import type { Duplex } from 'node:stream';
import type Dockerode from 'dockerode';
import { OrchexError } from '../../core/errors.js';
import { CONTAINER } from '../../protocol/container-layout.js';
import { messageOf } from '../../protocol/error-details.js';
import { NON_INTERACTIVE_ENV, type Terminal } from '../provider.js';
import { SandboxError } from '../runner-link.js';
import type { Sandbox } from '../sandbox.js';
import type { Engine } from './engine/engine.js';

/**
 * The score makes the kernel kill the shell before the runner when memory runs out. `stty` sets the size, because the
 * engine can resize a terminal only after the start, which is too late for a quick command.
 */
const START_SHELL = `echo 1000 > /proc/self/oom_score_adj; stty rows "$1" cols "$2" 2>/dev/null; shift 2
exec "$(command -v bash || echo /bin/sh)" "$@"`;

/** Joins the terminal to a shell in the sandbox, as the sandbox's own user, and returns its exit code. */
export async function runInTerminal(
  engine: Engine,
  sandbox: Sandbox,
  terminal: Terminal,
  command?: string,
): Promise<number> {
  const size = [terminal.stdout.rows, terminal.stdout.columns].map(String);
  const Env = [...(await commandEnvironment(sandbox)), `TERM=${terminal.type ?? 'xterm'}`];
  try {
    const exec = await engine.docker.getContainer(sandbox.id).exec({
      Cmd: ['/bin/sh', '-c', START_SHELL, 'sh', ...size, ...(command === undefined ? [] : ['-c', command])],
      Env,
      WorkingDir: CONTAINER.workspace,
      Tty: true,
      AttachStdin: true,
      AttachStdout: true,
      AttachStderr: true,
    });
    const socket = await exec.start({ hijack: true, stdin: true, Tty: true });
    void sandbox.link.channel.closed.then(() => socket.destroy());
    await relay(socket, exec, terminal);
    // If the sandbox ended first, this says why.
    await sandbox.link.call('stop');
    const { ExitCode } = await exec.inspect();
    if (ExitCode === null) throw new Error('the connection was lost');
    return ExitCode;
  } catch (error) {
    if (error instanceof OrchexError) throw error;
    throw new SandboxError('environment', `The engine could not run the shell: ${messageOf(error).trim()}`);
  }
}

/** Reads the environment from a command, since only the runner knows all of it. */
async function commandEnvironment(sandbox: Sandbox): Promise<string[]> {
  const { exitCode, stdout } = await sandbox.exec('command -p cat /proc/self/environ');
  if (exitCode !== 0)
    throw new SandboxError(
      'environment',
      "Cannot read the sandbox's environment. Use an image that has cat.",
    );
  const unattended = Object.entries(NON_INTERACTIVE_ENV).map(([name, value]) => `${name}=${value}`);
  return stdout
    .toString()
    .split('\0')
    .filter((entry) => /^(?!TERM=)[^=]+=/.test(entry) && !unattended.includes(entry));
}

async function relay(socket: Duplex, exec: Dockerode.Exec, { stdin, stdout }: Terminal): Promise<void> {
  // A shell that has just ended cannot be resized.
  const resize = (): Promise<unknown> => exec.resize({ h: stdout.rows, w: stdout.columns }).catch(() => {});
  const ended = new Promise((resolve) => socket.on('error', resolve).on('end', resolve).on('close', resolve));
  // If the user's terminal is closed, every call on it fails. The hang-up signal then ends the sandbox.
  stdin.on('error', () => socket.destroy());
  stdin.setRawMode(true);
  stdout.on('resize', resize);
  try {
    stdin.pipe(socket).pipe(stdout, { end: false });
    await ended;
  } finally {
    stdout.off('resize', resize);
    stdin.unpipe(socket).setRawMode(false).pause();
    socket.destroy();
  }
}
