import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { execa } from 'execa';
import { debianRoot } from './debian-root.js';
import { engineProcess } from './engine-process.js';
import { tempProject } from './temp-project.js';

const PACKAGES = [
  ...['linux-image-cloud-amd64', 'systemd-sysv', 'udev', 'dbus-user-session', 'libpam-systemd', 'apparmor'],
  ...['podman', 'crun', 'uidmap', 'catatonit', 'docker.io', 'tini', 'iproute2', 'socat'],
];

/** The guest's sockets. `undelegated` is the Podman of a user whom systemd gives no CPU controller. */
const SOCKETS = {
  docker: '/run/docker.sock',
  podman: '/run/user/1000/podman/podman.sock',
  undelegated: '/run/user/1001/podman/podman.sock',
};
const FIRST_GUEST_PORT = 2375;

const relays = Object.values(SOCKETS).map(
  (socket, index) =>
    `socat -t 60 TCP-LISTEN:${FIRST_GUEST_PORT + index},fork,reuseaddr,nodelay UNIX:${socket} &`,
);

const GUEST_FILES = {
  'etc/fstab': '/dev/vda / ext4 defaults 0 0\n/dev/vdb none swap sw 0 0\n',
  // An emulated machine on a busy host is slower than systemd expects.
  'etc/systemd/system.conf.d/slow.conf':
    '[Manager]\nDefaultTimeoutStartSec=infinity\nDefaultDeviceTimeoutSec=infinity\n',
  'etc/containers/containers.conf': '[engine]\nservice_timeout = 0\n',
  'etc/systemd/system/user@1001.service.d/delegate.conf': '[Service]\nDelegate=\nDelegate=memory pids\n',
  'etc/systemd/system/relays.service':
    '[Unit]\nAfter=docker.service\n[Service]\nExecStart=/bin/sh /etc/relays.sh\n[Install]\nWantedBy=multi-user.target\n',
  'etc/relays.sh': `ip link set eth0 up; ip address add 10.0.2.15/24 dev eth0\n${relays.join('\n')}\nwait\n`,
  // As on Fedora and RHEL.
  'usr/share/containers/mounts.conf': '/usr/share/rhel/secrets:/run/secrets\n',
  'usr/share/rhel/secrets/entitlement.pem': 'of the host\n',
};

/** These only lengthen the boot. Docker loads its own AppArmor profile. */
const SLOW_UNITS = [
  'apparmor',
  'ldconfig',
  'getty.target',
  'netavark-dhcp-proxy',
  'netavark-firewalld-reload',
  'podman',
  'podman-auto-update',
  'podman-clean-transient',
  'podman-restart',
  'timers.target',
];

const CONFIGURE = `set -e
mkdir -p /var/lib/systemd/linger
for uid in 1000 1001; do useradd --create-home --uid $uid user$uid; touch /var/lib/systemd/linger/user$uid; done
systemctl enable relays; systemctl --global enable podman.socket
systemctl mask ${SLOW_UNITS.join(' ')}`;

/** Debian stable under QEMU, with cgroup v2, systemd, AppArmor and swap. The result has each engine's address. */
export async function startVirtualMachine() {
  const system = await debianRoot(['trixie'], PACKAGES);
  const state = tempProject();
  let qemu;
  async function stop() {
    await qemu?.[Symbol.asyncDispose]();
    state[Symbol.dispose]();
  }
  try {
    const run = execa({ cwd: state.root });
    await run('cp', ['--archive', system, 'root']);
    for (const [path, text] of Object.entries(GUEST_FILES)) state.write(`root/${path}`, text);
    await run('chroot', ['root', 'sh', '-c', CONFIGURE]);
    await run('mke2fs', ['-q', '-t', 'ext4', '-d', 'root', 'disk', '20G']);
    await run('truncate', ['--size=1G', 'swap']);
    await run('mkswap', ['swap']);

    const ports = await freePorts(relays.length);
    qemu = engineProcess(qemuCommand(system, state, ports), 1_800_000);
    const hosts = Object.keys(SOCKETS).map((name, index) => [name, `tcp://127.0.0.1:${ports[index]}`]);
    for (const [, host] of hosts) await qemu.untilAnswering(host);
    return { hosts: Object.fromEntries(hosts), [Symbol.asyncDispose]: stop };
  } catch (error) {
    await stop();
    throw error;
  }
}

/** Emulation needs nothing of the host, and `restrict` keeps the guest from reaching any network. */
function qemuCommand(system, state, ports) {
  const boot = (prefix) =>
    join(
      system,
      'boot',
      readdirSync(join(system, 'boot')).find((name) => name.startsWith(prefix)),
    );
  const forwards = ports.map((port, index) => `hostfwd=tcp:127.0.0.1:${port}-:${FIRST_GUEST_PORT + index}`);
  return [
    ...['qemu-system-x86_64', '-accel', 'tcg', '-smp', '2', '-m', '4G', '-nographic', '-no-reboot'],
    ...['-kernel', boot('vmlinuz'), '-initrd', boot('initrd')],
    ...['-append', 'root=/dev/vda rw console=ttyS0 net.ifnames=0 mitigations=off panic=-1'],
    ...['disk', 'swap'].flatMap((name) => [
      '-drive',
      `file=${state.path(name)},format=raw,if=virtio,cache=unsafe`,
    ]),
    ...['-nic', `user,model=virtio-net-pci,restrict=on,${forwards.join(',')}`],
  ];
}

async function freePorts(count) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, '127.0.0.1'));
  await Promise.all(servers.map((server) => once(server, 'listening')));
  const ports = servers.map((server) => server.address().port);
  await Promise.all(servers.map((server) => once(server.close(), 'close')));
  return ports;
}
