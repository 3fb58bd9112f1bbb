import { expect, test, vi } from 'vitest';
import { Container } from '../../../src/sandbox/docker/container.js';
import { ensureRuntime } from '../../../src/sandbox/docker/images/node-runtime.js';
import { LIMITS, MIB } from './target.js';

export function limitChecks(target) {
  const expectGone = (container) =>
    vi.waitFor(async () => {
      const all = await target.engine.docker.listContainers({ all: true });
      expect(all.map(({ Id }) => Id)).not.toContain(container.id);
    }, 30_000);

  test('the CPU, memory, disk and pids limits hold, each is named, and the sandbox lives on', async () => {
    // gVisor's cgroup is on the host, and running out of memory ends all of it. Its own tests cover both.
    if (!target.isGvisor) {
      const quota = await target.sh('cd /sys/fs/cgroup; cat cpu.max || cat cpu/cpu.cfs_quota_us');
      expect(Number.parseInt(quota.stdout)).toBe(LIMITS.cpus * 100_000);
    }
    const commands = {
      ...(!target.isGvisor && {
        memory: `dd if=/dev/zero of=/dev/null bs=${2 * LIMITS.memoryBytes} count=1`,
      }),
      disk: `dd if=/dev/zero of=/tmp/big bs=${MIB} seek=${LIMITS.diskBytes / MIB} count=1 conv=notrunc`,
      pids: `sh -c 'for i in $(seq ${2 * LIMITS.pids}); do sleep 60 & done'`,
    };
    for (const [limit, command] of Object.entries(commands))
      expect(await target.sh(command), command).toMatchObject({ limit });
    await target.sandbox.stopProcesses();
    await vi.waitFor(async () => expect((await target.sh('cat top.txt')).stdout).toBe('old\n'), 20_000);
  });

  test('/dev/shm is as large as the memory limit, and the own host name is loopback', async () => {
    const write = `dd if=/dev/zero of=/dev/shm/frames bs=${MIB} count=80 && rm /dev/shm/frames`;
    expect(await target.sh(write)).toMatchObject({ exitCode: 0 });
    const lookUp = `${target.node} -e "dns.lookup(os.hostname(), 4, (error, address) => console.log(error ?? address))"`;
    expect((await target.sh(lookUp)).stdout).toMatch(/^127\./);
  });

  test('a dead sandbox is an error of its own, which says that memory did not run out', async () => {
    using sandbox = await target.open();
    await expect(sandbox.exec('kill -KILL $PPID; sleep 60')).rejects.toMatchObject({
      name: 'SandboxError',
      message: expect.stringContaining('not for lack of memory'),
    });
    await expectGone(sandbox);
  });

  test('a sandbox that ran out of memory says so', async () => {
    using sandbox = await target.open({ limits: { memoryBytes: 64 * MIB } });
    // The runner is told to keep more output than it has room for, and the kernel to pick it first.
    const flood = 'echo 1000 > /proc/$PPID/oom_score_adj; cat /dev/zero';
    await expect(sandbox.exec(flood, { maxOutputBytes: 1024 * MIB })).rejects.toMatchObject({
      name: 'SandboxError',
      message: expect.stringContaining('it ran out of memory'),
    });
  });

  test('a container ends and is removed when its connection drops, with nobody to remove it', async () => {
    const node = await ensureRuntime(
      target.engine,
      { id: target.layer.baseImage },
      { env: process.env, onProgress() {} },
    );
    const container = await Container.start(target.engine, { image: target.layer.id, node, user: 'agent' });
    container.io.stdin.destroy();
    await expectGone(container);
  });
}
