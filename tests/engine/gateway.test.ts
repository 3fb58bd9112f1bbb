import { readFileSync } from 'node:fs';
import { buildSync } from 'esbuild';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { packagePath } from '../../src/core/directories.js';
import { manifestProject } from '../support/cli.js';
import { mockAnthropic } from '../support/mock-anthropic.js';
import { mockOpenAi } from '../support/mock-openai.js';

test('both SDKs call their models from a sandbox that holds no key, within its budget', async () => {
  await using anthropic = await mockAnthropic(() => 'Hello from Claude.');
  await using openai = await mockOpenAi('openai', ['Hello from GPT.']);
  const manifest = parse(readFileSync(packagePath('examples/gateway/orchex.yaml'), 'utf8'));
  manifest.streams.short = {
    owns: ['short.txt'],
    sandbox: { modelGateway: true },
    budget: { maxTurns: 1 },
    commands: ["env | grep -q placeholder && ! env | grep 'mock-[0-9]'", 'node client.cjs'],
    continueOnError: true,
  };
  using project = manifestProject(manifest);
  buildSync({
    entryPoints: [packagePath('examples/gateway/client.mjs')],
    bundle: true,
    platform: 'node',
    outfile: project.path('client.cjs'),
  });

  expect(await project.run()).toMatchObject({
    exitCode: 3,
    stderr: expect.stringContaining('OPENAI_API_KEY'),
  });
  const { stderr } = await project.run({ env: { ...anthropic.env, ...openai.env } });

  expect([...anthropic.rejections, ...openai.rejections]).toEqual([]);
  expect(project.exists('greetings.txt'), stderr).toBe(true);
  expect(project.read('greetings.txt')).toBe('Hello from Claude.\nHello from GPT.\n');
  expect(openai.requests).toHaveLength(1);
  expect(openai.requests[0].body.max_output_tokens).toBeLessThan(20_000);
  expect(stderr).toContain('has used all of its 1 turns');
  const replies = project.events().filter(({ type }) => type === 'model_reply');
  expect(replies).toHaveLength(3);
  expect(replies.find(({ model }) => model === 'openai/gpt-5.6-terra')).toMatchObject({
    usage: { input: 100, output: 30, cacheRead: 60 },
    costUsd: expect.any(Number),
  });
});
