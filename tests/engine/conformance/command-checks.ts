import { randomBytes } from 'node:crypto';
import { expect, test, vi } from 'vitest';
import { AGENT_ID } from '../../../src/protocol/container-layout.js';
import { MIB } from './target.js';

export function commandChecks(target) {
  const sleepers = async (seconds) =>
    Number((await target.sh(`ps -A -o args | grep -c '^sleep ${seconds}'`)).stdout);

  test('commands run as a named user, with no capabilities, no network and no mount of the project', async () => {
    const { stdout } = await target.sh(
      'id -u; id -un > /dev/null && pwd; grep -E "^(CapBnd|NoNewPrivs)" /proc/self/status; ls /sys/class/net',
    );
    expect(stdout).toMatch(`${AGENT_ID}\n/workspace\nCapBnd:\t0000000000000000\n`);
    // gVisor does not show this flag, and ignores setuid bits.
    if (!target.isGvisor) expect(stdout).toContain('NoNewPrivs:\t1\n');
    expect(stdout).not.toMatch(/eth|tap/);
    const { HostConfig, Mounts } = await target.engine.docker.getContainer(target.sandbox.id).inspect();
    expect(HostConfig.NetworkMode).toBe('none');
    expect(Mounts).toMatchObject([{ Type: 'volume', Destination: '/orchex/runtime', RW: false }]);
  });

  test("a sandbox and a plain container have none of the host's names, name servers or secrets", async () => {
    const look = `cat /etc/hosts $(grep -o /etc/resolv.conf /proc/mounts) /run/secrets/* 2>/dev/null | grep -vE '^(#|$|options )'`;
    await using plain = await target.plain();
    let inPlain = '';
    await plain.exec(
      ['/bin/sh', '-c', look],
      { env: {}, signal: AbortSignal.timeout(60_000) },
      (chunk) => (inPlain += chunk),
    );

    for (const text of [(await target.sh(look)).stdout, inPlain]) {
      expect(text).toContain('localhost');
      expect(
        text.replace(
          /^(127\.0\.0\.1|[\da-f]*::\d*)(\s+(localhost|sandbox|ip6-\w+))+\n|^nameserver 127\.0\.0\.1\n/gm,
          '',
        ),
      ).toBe('');
    }
  });

  test('exit codes, newlines, stderr, the folder and variables are kept exact', async () => {
    for (const exitCode of [0, 1, 70, 255]) {
      const result = await target.sh(`printf 'a\\r\\n\\nb'; echo err > /dev/stderr; exit ${exitCode}`);
      expect(result).toMatchObject({ exitCode, stdout: 'a\r\n\nb', stderr: 'err\n', timedOut: false });
    }
    expect((await target.sh('no-such-program')).exitCode).toBe(127);
    expect((await target.sh('./top.txt')).exitCode).toBe(126);
    const value = `it's "$HOME"\n\`ü\``;
    const { stdout } = await target.sh('pwd; printf %s "$VALUE"', { cwd: 'src', env: { VALUE: value } });
    expect(stdout).toBe(`/workspace/src\n${value}`);
  });

  test('a syntax error or an exec does not harm the next command', async () => {
    expect((await target.sh('if then (')).exitCode).toBe(2);
    expect((await target.sh('cd /; export LEFT=1; exec true')).exitCode).toBe(0);
    expect((await target.sh('echo "$PWD$LEFT"; cat')).stdout).toBe('/workspace\n');
  });

  test('death by signal is a failure that names the signal, and is no timeout', async () => {
    for (const [name, exitCode] of Object.entries({ TERM: 143, KILL: 137, SEGV: 139 })) {
      const result = await target.sh(`kill -${name} $$; sleep 5`, { timeoutMs: 60_000 });
      expect(result).toMatchObject({ exitCode, signal: `SIG${name}`, timedOut: false });
      expect(result.limit).toBeUndefined();
    }
  });

  test('binary and large stdin comes back as the same bytes', async () => {
    const stdin = randomBytes(5 * MIB);
    const { stdout } = await target.sandbox.exec('cat', { stdin, maxOutputBytes: 6 * MIB });
    expect(stdout.equals(stdin)).toBe(true);
    expect((await target.sh('true', { stdin })).exitCode).toBe(0);
  });

  test('1 MiB of arguments reaches a program', async () => {
    const words = Array(16).fill('x'.repeat(64 * 1024));
    const { stdout } = await target.sh(`env printf %s ${words.join(' ')} | wc -c`);
    expect(Number(stdout)).toBe(MIB);
  });

  test('output larger than the memory limit keeps its head and tail', async () => {
    const result = await target.sh(`echo first; dd if=/dev/zero bs=${MIB} count=300 2>/dev/null; echo last`, {
      maxOutputBytes: 20,
    });
    expect(result.stdout.replaceAll('\0', '')).toBe(`first\n\n[${300 * MIB - 9} bytes left out]\nlast\n`);
  });

  test('a background child does not hold its command up, and goes on', async () => {
    expect(await target.sh('sleep 701 & echo started')).toMatchObject({ exitCode: 0, stdout: 'started\n' });
    await vi.waitFor(async () => expect(await sleepers(701)).toBe(1), 20_000);
  });

  test("a timeout ends the whole process tree, leaves no zombie, and spares an earlier command's child", async () => {
    await target.sh('sleep 702 &');
    const tree = "trap '' TERM; (setsid sleep 703 &); (env -i sleep 703 &); sleep 703 & sleep 703";
    expect(await target.sh(tree, { timeoutMs: 500 })).toMatchObject({ timedOut: true, exitCode: 137 });
    await vi.waitFor(async () => {
      expect([await sleepers(702), await sleepers(703)]).toEqual([1, 0]);
      expect((await target.sh('ps -A -o stat')).stdout).not.toContain('Z');
    }, 20_000);

    await target.sandbox.stopProcesses();
    await vi.waitFor(async () => expect(await sleepers(702)).toBe(0), 20_000);
  });
}
