// Where no engine runs but dockerd is installed, we start a dockerd of our own that leaves the host's network alone.
import { spawn, spawnSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, readlinkSync, realpathSync } from 'node:fs';
import { mkdir, open, readFile, rm, writeFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Env, stateDirectory } from '../../../core/directories.js';
import { EnvironmentError } from '../../../core/errors.js';
import { shortDigest } from '../../../core/files.js';
import { withMachineLock } from '../../../core/locks.js';
import { findProgram, orEmpty, systemProgramEnv } from '../../../core/processes.js';
import { printable } from '../../../core/text.js';
import type { Engine, EngineOptions } from './engine.js';
import { parseMounts } from '../../../protocol/mount-table.js';
import { openEngine, PRIVATE_ENGINE_LABEL } from './open.js';

const TIMEOUT_MS = 90_000;
const NO_BRIDGE = '--bridge=none';

interface Layout {
  name: string;
  home: string;
  log: string;
  run: string;
  pidFile: string;
  host: string;
}

interface Daemon {
  pid: number;
  args: string[];
  sharesOurNetwork: boolean;
}

export function privateEngineLayout(env: Env): Layout {
  const home = join(stateDirectory(env), 'engine');
  const name = shortDigest(home);
  // A socket's path may have about 100 bytes, so sockets cannot live below a directory of the user's choice.
  const run = `/run/orchex-sandbox/${name}`;
  const log = join(home, 'dockerd.log');
  return { name, home, log, run, pidFile: `${run}/docker.pid`, host: `unix://${run}/docker.sock` };
}

/** Why a private engine may not be started here, if there is a reason. */
export function privateEngineObstacle(env: Env, daemons: Daemon[] = runningDaemons()): string | undefined {
  if (/^(false|0|no|off)$/i.test(env.ORCHEX_PRIVATE_ENGINE ?? '')) return 'ORCHEX_PRIVATE_ENGINE forbids it';
  if (process.platform !== 'linux') return 'that needs Linux';
  if (!findProgram('dockerd', env)) return 'dockerd is not installed';
  if (process.getuid?.() !== 0) return 'that needs root';
  // An engine without a bridge removes docker0 as it starts.
  const other = daemons.find((daemon) => daemon.sharesOurNetwork && !daemon.args.includes(NO_BRIDGE));
  return other && `it could disturb the network of the dockerd that is running (pid ${other.pid})`;
}

/** Starts the private engine, or joins the process that is starting it. The engine outlives this process. */
export function startPrivateEngine(options: EngineOptions): Promise<Engine> {
  const layout = privateEngineLayout(options.env);
  return withMachineLock(layout.home, {}, () => startOrJoin(layout, options));
}

/** Starts `engine` again if it is our private one, and has died. One that was stopped on purpose stays stopped. */
export async function revivePrivateEngine(engine: Engine, options: EngineOptions): Promise<void> {
  const layout = privateEngineLayout(options.env);
  if (engine.host !== layout.host) return;
  await withMachineLock(layout.home, {}, async () => {
    // `stopPrivateEngine` removes this folder.
    const hasDied = existsSync(layout.run) && !daemonOf(layout);
    if (hasDied && !privateEngineObstacle(options.env)) await startOrJoin(layout, options);
  });
}

async function startOrJoin(layout: Layout, { env, onProgress }: EngineOptions): Promise<Engine> {
  if (daemonOf(layout)) return waitForAnswer(layout, env);
  const obstacle = privateEngineObstacle(env);
  if (obstacle) throw new EnvironmentError(`Cannot start a private engine: ${obstacle}.`);
  onProgress(`Starting a private Docker engine in ${layout.home}. It leaves this machine's network alone.`);
  await launch(layout, env);
  const engine = await waitForAnswer(layout, env);
  onProgress('The private engine stays up for later runs. Stop it with: orchex-sandbox engine stop');
  return engine;
}

/** Resolves to whether it was running. Its images stay on disk. */
export function stopPrivateEngine(env: Env): Promise<boolean> {
  const layout = privateEngineLayout(env);
  return withMachineLock(layout.home, {}, async () => {
    const daemon = daemonOf(layout);
    if (daemon) process.kill(daemon.pid, 'SIGTERM');
    for (const deadline = Date.now() + TIMEOUT_MS; daemon && daemonOf(layout); await sleep(100)) {
      if (Date.now() > deadline) {
        throw new EnvironmentError(
          `The private engine (pid ${daemon.pid}) does not stop. See ${layout.log}.`,
        );
      }
    }
    unmountBelow(layout.run, env);
    unmountBelow(layout.home, env);
    await rm(layout.run, { recursive: true, force: true }).catch(() => {});
    return daemon !== undefined;
  });
}

function daemonOf(layout: Layout): Daemon | undefined {
  return runningDaemons().find((daemon) => daemon.args.includes(`--pidfile=${layout.pidFile}`));
}

async function launch({ name, home, log, run, pidFile, host }: Layout, env: Env): Promise<void> {
  await mkdir(home, { recursive: true, mode: 0o700 });
  await mkdir(run, { recursive: true, mode: 0o700 });
  // After a kill, these pid files may name an unrelated process, and dockerd would refuse to start or wait for it.
  for (const stale of [pidFile, `${run}/exec/containerd/containerd.pid`]) await rm(stale, { force: true });
  // With its own config file, dockerd ignores /etc/docker/daemon.json. The user may add to it, say a registry mirror.
  const config = join(home, 'daemon.json');
  await writeFile(config, '', { flag: 'a' });
  if (!(await readFile(config, 'utf8')).trim()) await writeFile(config, '{}\n');

  const args = [
    ...[`--host=${host}`, `--pidfile=${pidFile}`, `--config-file=${config}`, '--group=0'],
    ...[`--data-root=${join(home, 'data')}`, `--exec-root=${run}/exec`, `--label=${PRIVATE_ENGINE_LABEL}`],
    ...[`--containerd-namespace=orchex-${name}`, `--containerd-plugins-namespace=orchex-plugins-${name}`],
    ...[NO_BRIDGE, '--iptables=false', '--ip6tables=false', '--ip-forward=false', '--ip-masq=false'],
    '--log-level=warn',
  ];
  await using output = await open(log, 'w', 0o600);
  const daemon = spawn(findProgram('dockerd', env) ?? 'dockerd', args, {
    cwd: '/',
    detached: true,
    env: systemProgramEnv(env),
    stdio: ['ignore', output.fd, output.fd],
  });
  daemon.unref();
  await new Promise((resolve, reject) => {
    daemon.once('spawn', resolve);
    daemon.once('error', (error) => reject(new EnvironmentError(`Cannot run dockerd: ${error.message}.`)));
  });
}

async function waitForAnswer(layout: Layout, env: Env): Promise<Engine> {
  const deadline = Date.now() + TIMEOUT_MS;
  do {
    const engine = await openEngine({ host: layout.host }, env).catch(() => undefined);
    if (engine) return engine;
    await sleep(100);
  } while (daemonOf(layout) && Date.now() < deadline);
  const lastLines = (await readFile(layout.log, 'utf8').catch(() => ''))
    .trim()
    .split('\n')
    .slice(-5)
    .join('\n');
  throw new EnvironmentError(
    `The private engine did not start. The end of ${layout.log}:\n${printable(lastLines)}\n` +
      'Inside a container, dockerd needs --privileged. Or set DOCKER_HOST to an engine that runs.',
  );
}

/** The `dockerd` processes on this machine. Unlike a pid file, the process table is never stale. */
export function runningDaemons(): Daemon[] {
  if (process.platform !== 'linux') return [];
  const networkOf = (pid: string): string => orEmpty(() => readlinkSync(`/proc/${pid}/ns/net`));
  return readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name))
    .flatMap((pid) => {
      const [program = '', ...args] = orEmpty(() => readFileSync(`/proc/${pid}/cmdline`, 'utf8')).split('\0');
      if (basename(program) !== 'dockerd') return [];
      const network = networkOf(pid);
      return { pid: Number(pid), args, sharesOurNetwork: network === '' || network === networkOf('self') };
    });
}

/** Undoes what a stopped dockerd left mounted in one of its directories, so that it can be deleted. Best effort. */
export function unmountBelow(directory: string, env: Env): void {
  const umount = findProgram('umount', env);
  if (!umount || !existsSync(directory)) return;
  const prefix = `${realpathSync(directory)}/`;
  for (const { source, path, type } of parseMounts(readFileSync('/proc/self/mountinfo', 'utf8')).reverse()) {
    // Only the kinds of mount that dockerd makes are undone, so a disk that the user mounted here stays.
    const isBoundToItself = source !== '/' && path.endsWith(source);
    if (path.startsWith(prefix) && (isBoundToItself || ['overlay', 'nsfs'].includes(type))) {
      spawnSync(umount, [path], { stdio: 'ignore', env: {} });
    }
  }
}
