import { existsSync, mkdirSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { execa } from 'execa';
import { withMachineLock } from '../../src/core/locks.js';
import { debianRoot } from './debian-root.js';
import { engineProcess } from './engine-process.js';
import { tempProject } from './temp-project.js';

const GO = '1.27';
const GVISOR_VERSION = 'v0.0.0-20261203234649-79e94b173005';
// Forky's own runsc was built with a Go that it does not fit, and its kernel panics at random.
const PACKAGES = ['docker.io', 'containerd', 'runc', 'tini', 'mount', `golang-${GO}-go`, 'runsc/trixie'];

// runc cannot work in a chroot, so this swaps the root.
const ENTER = `set -e
mount --bind "$1" "$1"; cd "$1"
mount -t proc proc proc; mount --rbind /sys sys; mount --rbind /dev dev
mount -t tmpfs tmpfs run; mount -t tmpfs tmpfs tmp; mount --bind "$2" srv
[ -z "$3" ] || { mkdir -p ".$3"; mount --bind "$3" ".$3"; }
pivot_root . mnt; umount --lazy /mnt
exec tini -- dockerd --config-file=/srv/daemon.json`;

export const CONTAINERD_STORE = { features: { 'containerd-snapshotter': true } };
export const DEBIAN_GVISOR = '/usr/bin/runsc';

const system = () => debianRoot(['forky', 'trixie'], PACKAGES);

/**
 * Debian testing's Docker with these daemon settings, in namespaces of its own. Disposing it removes all that it made.
 * Of this machine's files it sees only `sharedFolder`, at the same path.
 */
export async function startCurrentDocker(settings, sharedFolder = '') {
  const root = await system();
  const noNetwork = { bridge: 'none', iptables: false, ip6tables: false, 'ip-forward': false };
  const places = { hosts: ['unix:///srv/docker.sock'], 'data-root': '/srv/data', group: '0' };
  const state = tempProject({ 'daemon.json': JSON.stringify({ ...noNetwork, ...places, ...settings }) });
  const isolated = ['unshare', '--mount', '--net', '--pid', '--kill-child'];
  const daemon = engineProcess(
    [...isolated, 'sh', '-c', ENTER, 'sh', root, state.root, sharedFolder],
    120_000,
  );
  const host = `unix://${state.path('docker.sock')}`;
  async function stop() {
    await daemon[Symbol.asyncDispose]();
    state[Symbol.dispose]();
  }
  try {
    return { host, engine: await daemon.untilAnswering(host), [Symbol.asyncDispose]: stop };
  } catch (error) {
    await stop();
    throw error;
  }
}

/** Debian has no gVisor that keeps the ownership rule, so this builds one from its Go module. Returns Docker's path to it. */
export async function currentGvisor() {
  const root = await system();
  const runsc = `/opt/gvisor-${GVISOR_VERSION}/runsc`;
  const folder = join(root, runsc, '..');
  await withMachineLock(folder, {}, async () => {
    if (existsSync(folder)) return;
    const partial = `${folder}.partial`;
    mkdirSync(join(partial, 'gvisor-bin'), { recursive: true });
    const run = execa({ cwd: partial, env: { GOBIN: partial, GOROOT: '', CGO_ENABLED: '0' } });
    const go = join(root, `usr/lib/go-${GO}/bin/go`);
    const programs = ['runsc', 'runsc/cmd/sentry'].map(
      (name) => `gvisor.dev/gvisor/${name}@${GVISOR_VERSION}`,
    );
    await run(go, ['install', '-trimpath', '-gcflags=all=-dwarf=false', '-ldflags=-s', ...programs]);
    renameSync(join(partial, 'sentry'), join(partial, 'gvisor-bin/gvisor_sentry'));

    const { Dir } = JSON.parse(
      (await run(go, ['mod', 'download', '-json', `gvisor.dev/gvisor@${GVISOR_VERSION}`])).stdout,
    );
    const helpers = { prewarmer: 'gvisor-sentry-prewarmer', procumounter: 'gvisor-proc-umounter' };
    const withoutLibc = ['-Os', '-ffreestanding', '-fno-stack-protector', '-static', '-nostdlib'];
    for (const [source, name] of Object.entries(helpers))
      await run('gcc', [...withoutLibc, '-o', `gvisor-bin/${name}`, `${Dir}/runsc/${source}/${source}.c`]);
    renameSync(partial, folder);
  });
  return runsc;
}
