import { once } from 'node:events';
import { cpSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { expect, test } from 'vitest';
import { packagePath } from '../../src/core/directories.js';
import { manifestProject } from '../support/cli.js';
import { mockAnthropic } from '../support/mock-anthropic.js';

const fenced = (code) => `Here it is.\n\`\`\`js\n${code}\n\`\`\``;
const isWriting = ({ toolNames }) => toolNames.length === 0;
const write = (path, content) => ({ name: 'write_file', input: { path, content } });

test('the example writes its tool, repairs it, and replays', async () => {
  using project = manifestProject({});
  cpSync(packagePath('examples/generated-tool'), project.root, { recursive: true });
  const versions = [
    'export default () => { throw new Error("boom"); };',
    `import { readFileSync } from 'node:fs';
     export default ({ path }) => (console.log('noise'), readFileSync(path, 'utf8').split(' ').length);`,
  ];
  await using mock = await mockAnthropic((request) => {
    if (isWriting(request)) return fenced(versions.shift());
    if (request.turn === 0) return { tools: [{ name: 'count_words', input: { path: 'notes.txt' } }] };
    return request.turn === 1 ? { tools: [write('COUNTS.md', request.lastToolResults[0].output)] } : 'Done.';
  });
  const run = await project.run({ env: mock.env });
  expect(run.exitCode, run.stderr).toBe(0);
  expect(project.read('COUNTS.md').trim()).toBe('7');
  const repair = mock.requests.filter(isWriting)[1].firstUserText;
  for (const part of ['Count the words', 'throw new Error', '{"path":"notes.txt"}', 'Error: boom'])
    expect(repair).toContain(part);
  expect((await project.cli(['tools', 'history', 'count_words'])).stdout).toMatch(
    /^1\.0 .* created\n1\.1 .* repaired {2}Error: boom$/,
  );

  const code = project.read('.orchex/tools/count_words.mjs');
  rmSync(project.path('.orchex/tools'), { recursive: true });
  const replay = await project.run({
    args: ['--force', '--replay', project.path(`.orchex/runs/${project.runIds()[0]}`)],
  });
  expect(replay.exitCode, replay.stderr).toBe(0);
  expect(project.read('.orchex/tools/count_words.mjs')).toBe(code);
});

test('parallel streams share the writing and the two repairs, and docs follow the network rules', async () => {
  await using server = createServer((_request, response) =>
    response.setHeader('content-type', 'text/html').end('<script>hidden</script><p>The manual.</p>'),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const host = `host.docker.internal:${(server.address() as AddressInfo).port}`;
  const documented = { intent: 'Greet.', docsUrl: `http://${host}/` };
  const generated = { broken: { intent: 'Crash.' }, mine: { intent: 'Mine.' } };
  const mine = 'export default () => { throw new Error("my own"); };';
  using project = manifestProject(
    {
      streams: {
        open: {
          owns: ['open.txt'],
          plan: 'Go.',
          tools: { generated: { ...generated, open: documented } },
          sandbox: { network: { allow: [host] } },
        },
        shut: { owns: ['shut.txt'], plan: 'Go.', tools: { generated: { ...generated, shut: documented } } },
      },
    },
    { '.orchex/tools/mine.mjs': mine },
  );
  const results = {};
  await using mock = await mockAnthropic((request) => {
    if (isWriting(request))
      return fenced(
        `export default () => ${request.firstUserText.includes('Crash.') ? 'process.exit(9)' : '"hello"'};`,
      );
    const own = request.toolNames.includes('open') ? 'open' : 'shut';
    if (request.turn === 0)
      return { tools: [{ name: 'broken' }, { name: 'mine' }, { name: own }, write(`${own}.txt`, 'x')] };
    results[own] ??= request.lastToolResults.map(({ output }) => output);
    return 'Done.';
  });
  const run = await project.run({ env: mock.env });
  expect(run.exitCode, run.stderr).toBe(0);

  const failures = [
    expect.stringMatching(/tools reset broken[^]*exit code 9/),
    expect.stringMatching(/was edited[^]*my own/),
  ];
  expect(results).toEqual({
    open: [...failures, 'hello', expect.anything()],
    shut: [...failures, expect.stringContaining(`sandbox.network.allow has "${host}"`), expect.anything()],
  });
  const prompts = mock.requests.filter(isWriting).map(({ firstUserText }) => firstUserText);
  expect(prompts).toHaveLength(4);
  expect(prompts.at(-1)).toMatch(/\nThe manual\.$/);
  expect(project.read('.orchex/tools/mine.mjs')).toBe(mine);

  const first = async () => JSON.parse((await project.cli(['tools', 'list', '--json'])).stdout).tools[0];
  expect(await first()).toMatchObject({ name: 'broken', version: '1.2', repairs: 2, status: 'managed' });
  await project.cli(['tools', 'reset', 'broken']);
  expect(await first()).toMatchObject({ version: '1.2', repairs: 0 });
});
