import { describe, expect, test } from 'vitest';
import { manifestProject } from '../support/cli.js';
import { mockAnthropic } from '../support/mock-anthropic.js';

const files = {
  'src/greet.js': 'export const greet = () => "helo";\r\n',
  'src/config.js': 'export const locked = true;\n',
};
const greet = {
  owns: ['src/greet.js'],
  reads: ['src/config.js'],
  plan: 'Fix the spelling in greet().',
  verify: ['grep hello src/greet.js'],
};
const call = (name, input) => ({ thinking: 'Hm.', tools: [{ name, input }] });

describe.concurrent('an agent in a sandbox', () => {
  test('works through its tools, is refused by the kernel, and can be replayed', async () => {
    const docs = { deps: ['greet'], owns: ['NOTES.md'], plan: 'Describe greet() in the notes.' };
    const block = {
      streamId: 'docs',
      status: 'complete',
      operations: [{ type: 'create', path: 'NOTES.md', content: 'Says hello.\n' }],
    };
    await using mock = await mockAnthropic([
      call('write_file', { path: 'src/config.js', content: 'unlocked' }),
      call('code_search', { pattern: 'helo' }),
      call('edit_file', { path: 'src/greet.js', old_string: 'helo', new_string: 'hello' }),
      // What a timeout leaves of git's first use.
      call('bash', {
        command: 'ln -s "$(sh -c \'echo $$\')" .git/orchex-lock; touch .git/index.lock; git diff --stat; env',
      }),
      'Spelled hello properly.',
      'Yes.',
      `\`\`\`orchex-artifact\n${JSON.stringify(block)}\n\`\`\``,
    ]);
    using project = manifestProject({ streams: { greet, docs } }, files);

    const run = await project.run({ env: mock.env });

    expect([run.exitCode, mock.rejections], run.stderr).toEqual([0, []]);
    expect(project.read('src/greet.js')).toBe('export const greet = () => "hello";\r\n');
    expect(run.streams.greet).toMatchObject({
      refusedWrites: ['src/config.js'],
      filesChanged: ['src/greet.js'],
    });
    expect(run.streams.greet.tokensUsed.cacheRead).toBeGreaterThan(0);
    const [first, refused, searched, , ranBash, , dependent] = mock.requests;
    for (const part of [greet.plan, '"helo"', 'locked = true']) expect(first.firstUserText).toContain(part);
    expect(refused.lastToolResults[0]).toMatchObject({
      isError: true,
      output: expect.stringContaining('src/greet.js'),
    });
    expect(searched.lastToolResults[0].output).toContain('src/greet.js');
    expect(ranBash.lastToolResults[0].output).toContain('1 file changed');
    expect(ranBash.lastToolResults[0].output).not.toContain(mock.key);
    expect(dependent.firstUserText).toContain('Spelled hello properly.');

    using copy = manifestProject({ streams: { greet, docs } }, files);
    const replayed = await copy.run({ args: ['--replay', project.path(`.orchex/runs/${run.runId}`)] });
    expect(replayed.streams.greet, replayed.stderr).toMatchObject({
      status: 'complete',
      refusedWrites: ['src/config.js'],
    });
    expect(copy.read('NOTES.md')).toBe('Says hello.\n');
  });

  test('is stopped after its turns, and by its time limit', async () => {
    await using mock = await mockAnthropic(({ firstUserText, turn }) =>
      firstUserText.includes('Wait')
        ? { text: 'Thinking', hang: true }
        : call('bash', { command: `echo ${turn}` }),
    );
    const streams = {
      busy: { ...greet, budget: { maxTurns: 3 } },
      slow: { owns: ['slow.txt'], plan: 'Wait for it.', timeoutMs: 1500 },
    };
    using project = manifestProject({ metadata: { selfHealing: { enabled: false } }, streams }, files);

    expect((await project.run({ env: mock.env })).streams).toMatchObject({
      busy: { errorCategory: 'limit', error: expect.stringContaining('budget.maxTurns') },
      slow: { errorCategory: 'timeout', error: expect.stringContaining('timeoutMs') },
    });
    expect(mock.requests.filter(({ firstUserText }) => firstUserText.includes('spelling'))).toHaveLength(3);
  });

  test('a wrong key from .env stops the run with exit 3, and is in no message', async () => {
    await using mock = await mockAnthropic([]);
    const key = 'sk-ant-wrong-0123456789';
    using project = manifestProject(
      { streams: { greet } },
      { ...files, '.env': `ANTHROPIC_API_KEY=${key}\nANTHROPIC_BASE_URL=${mock.url}\n` },
    );

    const run = await project.run({ env: { no_proxy: '127.0.0.1' } });

    expect(run).toMatchObject({ exitCode: 3, stderr: expect.stringContaining('ANTHROPIC_API_KEY') });
    expect(run.stderr + project.record('events.jsonl')).not.toContain(key);
  });
});
