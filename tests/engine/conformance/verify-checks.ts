import { expect, test } from 'vitest';
import { AGENT_ID } from '../../../src/protocol/container-layout.js';
import { sh } from './target.js';

/** The process that answers the supervisor. */
const RUNNER = `$(grep -l 'runner[.]cjs' /proc/[0-9]*/cmdline | cut -d/ -f3 | sort -n | sed -n 2p)`;

export function verifyChecks(target) {
  test("in verify a command is the agent's, has no capability, and behaves as in work", async () => {
    using sandbox = await target.open({ role: 'verify' });

    const { stdout } = await sh(
      sandbox,
      'grep -E "^(Uid|CapPrm|CapEff|CapAmb)" /proc/self/status | cut -f2- | uniq',
    );
    expect(stdout).toBe(`${Array(4).fill(AGENT_ID).join('\t')}\n${'0'.repeat(16)}\n`);
    expect(
      await sh(sandbox, 'cat > /dev/stdout; echo err > /dev/stderr; exit 7', { stdin: Buffer.from('in') }),
    ).toMatchObject({ stdout: 'in', stderr: 'err\n', exitCode: 7 });
    expect(await sh(sandbox, 'echo x > top.txt')).toMatchObject({
      stderr: expect.stringContaining('denied'),
    });
    expect(await sh(sandbox, 'kill -TERM $$; sleep 5')).toMatchObject({ signal: 'SIGTERM' });
    expect(await sh(sandbox, 'sleep 60', { timeoutMs: 300 })).toMatchObject({ timedOut: true });
  });

  test('a verify command can reach neither the runner nor the way in which a later one is run', async () => {
    using sandbox = await target.open({ role: 'verify' });

    for (const attack of [
      'for folder in /dev/shm/.orchex-*; do ln -sf /dev/null $folder/command && exit; done; false',
      'for script in /orchex/verify/* /orchex/verify/*/command; do ln -sf /dev/null $script && exit; done; false',
      'mv /orchex/verify /orchex/moved',
      `kill -STOP ${RUNNER}`,
      `kill -USR1 ${RUNNER}`,
      `echo not a frame > /proc/${RUNNER}/fd/1`,
      'echo not a frame > /proc/1/fd/1',
      `true < /proc/${RUNNER}/mem`,
    ])
      expect((await sh(sandbox, attack)).exitCode, attack).not.toBe(0);
    await sh(sandbox, 'kill -KILL -1');

    expect([(await sh(sandbox, 'false')).exitCode, (await sh(sandbox, 'true')).exitCode]).toEqual([1, 0]);
  });

  test('what a verify command leaves running goes on, and cannot look into a later command', async () => {
    using sandbox = await target.open({ role: 'verify' });
    const watcher = `until [ -s /tmp/pid ]; do sleep 0.1; done; pid=$(cat /tmp/pid)
      for part in mem fd/1; do (true >> /proc/$pid/$part) 2>/dev/null && echo opened || echo refused; done > /tmp/seen; touch /tmp/done`;
    await sh(sandbox, `(${watcher}) > /dev/null 2>&1 &`);

    const later = await sh(
      sandbox,
      'echo $$ > /tmp/pid; until [ -e /tmp/done ]; do sleep 0.1; done; cat /tmp/seen; touch new.txt src/own.txt && exit 3',
    );

    expect(later).toMatchObject({ stdout: 'refused\nrefused\n', stderr: '', exitCode: 3 });
    await sh(sandbox, 'sleep 60 &');
    expect(await sh(sandbox, 'sleep 60', { timeoutMs: 1000 })).toMatchObject({ timedOut: true });
  });
}
