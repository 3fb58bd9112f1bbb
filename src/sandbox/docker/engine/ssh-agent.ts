import { spawn } from 'node:child_process';
import { Agent } from 'node:http';
import { Duplex } from 'node:stream';
import type { Env } from '../../../core/directories.js';

/**
 * Reaches an engine as the Docker CLI does, through the user's own `ssh`.
 * dockerode's built-in client reads no `~/.ssh/config` and checks no host key.
 */
export function sshAgent(url: URL, env: Env): Agent {
  const args = [
    ...['-T', '-o', 'ConnectTimeout=30'],
    ...(url.username ? ['-l', decodeURIComponent(url.username)] : []),
    ...(url.port ? ['-p', url.port] : []),
    ...['--', url.hostname.replace(/^\[|\]$/g, ''), 'docker'],
    ...(url.pathname.length > 1 ? ['--host', `'unix://${url.pathname.replaceAll("'", "'\\''")}'`] : []),
    ...['system', 'dial-stdio'],
  ];
  return Object.assign(new Agent(), { createConnection: () => connectOverSsh(args, env) });
}

function connectOverSsh(args: string[], env: Env): Duplex {
  const ssh = spawn('ssh', args, { env });
  const connection = new Duplex({
    read: () => ssh.stdout.resume(),
    write: (chunk: Buffer, _encoding, done) => ssh.stdin.write(chunk, () => done()),
    final: (done) => ssh.stdin.end(() => done()),
    destroy(error, done) {
      ssh.kill();
      ssh.stdout.destroy();
      done(error);
    },
  });
  let stderr = '';
  ssh.stderr.on('data', (chunk: Buffer) => (stderr = (stderr + chunk.toString()).slice(-2000)));
  ssh.stdout.on('data', (chunk: Buffer) => connection.push(chunk) || ssh.stdout.pause());
  // A broken pipe is followed by the exit, whose message says more.
  ssh.stdin.on('error', () => {});
  ssh.on('error', (error) => connection.destroy(error));
  ssh.on('close', (code) => {
    if (code === 0) connection.push(null);
    else connection.destroy(new Error(stderr.trim() || `ssh exited with ${code}`));
  });
  return connection;
}
