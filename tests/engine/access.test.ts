// An agent that cannot go on: it asks for access, gives up, or ends without having done the work.
import { describe, expect, test, vi } from 'vitest';
import { parse } from 'yaml';
import { run as runManifest } from '../../src/index.js';
import { agentProject, bash, byPlan, giveUp, requestAccess } from '../support/agent-project.js';
import { mockServer } from '../support/mock-server.js';

const FILES = { 'a.txt': 'old\n', 'b.txt': 'old\n', 'c.txt': 'old\n' };
const agent = (word, more) => ({
  plan: `Carry out ${word} in the files that it needs.`,
  owns: ['a.txt'],
  ...more,
});
const needs = (...paths) => requestAccess({ paths, reason: 'The export is there.' });
const printedLines = (stdout) => parse(/part of the manifest:\n((?: {2}.*\n)+)/.exec(stdout)[1]);

describe.concurrent.each([
  ['local', undefined],
  ['remote', {}],
])('%s', (_, policy) => {
  test('one conversation goes through a request, a grant, an interrupt, a changed manifest and feedback', async () => {
    const interrupt = async () => (cli.kill('SIGINT'), await cli, { hang: true });
    const replies = [
      bash('echo one > a.txt; echo two > b.txt'),
      needs('b.txt'),
      bash('echo two > b.txt'),
      interrupt,
      bash('echo three > c.txt'),
      'All three are done.',
      bash('echo please >> a.txt'),
      'Polite now.',
    ];
    const streams = { s: agent('ALPHA', { verify: ['grep two b.txt'] }) };
    await using project = await agentProject({ streams }, byPlan({ ALPHA: replies }), {
      files: FILES,
      policy,
    });
    const { requests, rejections } = project.mock;

    const asked = await project.start('run');
    expect(asked.exitCode, asked.stderr).toBe(4);
    expect(asked.stdout).toMatch(/s asks to:\n +change b\.txt\nIts reason:\n +> The export is there\./);
    expect(requests[1].lastToolResults[0].output).toContain('call request_access');
    expect([project.read('a.txt'), await project.shown('diff')]).toEqual([
      'old\n',
      expect.stringContaining('+one'),
    ]);

    const cli = project.start('approve', 's');
    expect((await cli).exitCode, (await cli).stderr).toBe(130);
    expect(requests[2].lastUserText).toContain('Granted: b.txt');
    expect(await project.shown('diff')).toMatch(/\+one[^]*\+two/);

    project.setManifest({ streams: { s: { ...streams.s, owns: ['a.txt', 'c.txt'] } } });
    const landed = await project.json('run');
    expect(landed.streams?.s, landed.stderr).toMatchObject({
      status: 'complete',
      lastWords: 'All three are done.',
      grants: { paths: ['b.txt'], manifestLines: ['owns: ["a.txt", "c.txt", "b.txt"]'] },
    });
    expect(requests[4].lastUserText).toMatch(/What has changed[^]*You now own: a\.txt, c\.txt, b\.txt/);

    const polite = await project.json('continue', 's', 'Say please.');
    expect(polite.exitCode, polite.stderr).toBe(0);
    expect(requests[6].lastUserText).toContain('Say please.');
    expect(Object.keys(FILES).map(project.read)).toEqual(['one\nplease\n', 'two\n', 'three\n']);
    expect(await project.shown('diff', 's')).toMatch(/-old\n\+one\n\+please[^]*\+two[^]*\+three/);
    expect((await project.json('run')).streams.s).toMatchObject({ status: 'complete', attempts: 0 });

    // The one turn that is asked for twice got no reply the first time.
    expect([requests.map(({ turn }) => turn), rejections]).toEqual([[0, 1, 2, 3, 3, 4, 5, 6], []]);
  });

  test('a refusal reaches the agent, and giving up fails the stream with no fix stream', async () => {
    const replies = [bash('echo half > a.txt'), needs('b.txt'), giveUp('It cannot be done <without> b.txt.')];
    const streams = { s: agent('ALPHA'), after: { deps: ['s'], commands: ['true'] } };
    await using project = await agentProject({ streams }, replies, { files: FILES, policy });

    await project.start('run');
    const run = await project.json('reject', '--reason', 'Leave it alone.');

    expect(project.mock.requests[2].lastUserText).toContain(
      'The user refused b.txt. The reason: Leave it alone.',
    );
    expect(run, run.stderr).toMatchObject({
      exitCode: 1,
      streams: {
        s: { status: 'failed', errorCategory: 'unfinished', error: 'It cannot be done <without> b.txt.' },
        after: { status: 'blocked' },
      },
    });
    expect([project.read('a.txt'), project.mock.requests.length]).toEqual(['old\n', 3]);
  });
});

describe.concurrent('what can be granted', () => {
  test("not another unfinished stream's path, a hidden file, or what owns and network.allow refuse", async () => {
    let release;
    const answered = new Promise((resolve) => (release = resolve));
    const paths = ['b.txt', 'secret.txt', '../outside', '.git/config', '.orchex/runs'];
    const script = byPlan({
      ALPHA: [
        requestAccess({ paths, hosts: ['not a host'], reason: 'All of it.' }),
        ({ lastUserText }) => (release(lastUserText), giveUp('Nothing was granted.')),
      ],
      BETA: [() => answered.then(() => 'Nothing to do.')],
    });
    const streams = { s: agent('ALPHA'), other: agent('BETA', { owns: ['b.txt'] }) };
    const manifest = { sandbox: { hide: ['secret.txt'] }, execution: { concurrency: 2 }, streams };
    await using project = await agentProject(manifest, script, { files: { ...FILES, 'secret.txt': 'x' } });

    const run = await project.json('run');

    expect([run.exitCode, run.streams.s.grants]).toEqual([1, undefined]);
    expect((await answered).match(/^Not granted: /gm)).toHaveLength(6);
    expect(await answered).toContain('b.txt belongs to the stream other, which has not finished.');
    expect(await answered).toContain('secret.txt is under sandbox.hide.');
  });

  test('a rule grants its patterns unasked, but no file that runs by itself, and the printed lines work', async () => {
    await using site = await mockServer((_, response) => response.end('from the site'));
    const host = new URL(site.url).host.replace('127.0.0.1', 'host.docker.internal');
    const replies = [
      requestAccess({ paths: ['docs/new.md'], hosts: [host], reason: 'To document it.' }),
      bash(`mkdir -p docs; curl -sS http://${host}/ > docs/new.md`),
      needs('.github/workflows/ci.yml'),
      'Documented.',
    ];
    const approval = { grant: { paths: ['**'], hosts: [host] } };
    await using project = await agentProject({ approval, streams: { s: agent('ALPHA') } }, replies, {
      files: FILES,
    });

    const waiting = await project.json('run');
    expect(waiting.streams?.s.approval?.access, waiting.stderr).toMatchObject({
      paths: ['.github/workflows/ci.yml'],
      cautions: [expect.stringContaining('can run unasked')],
    });
    const { stdout, exitCode } = await project.start('reject', '--reason', 'No.');
    expect([exitCode, project.read('docs/new.md')]).toEqual([0, 'from the site']);

    const lines = printedLines(stdout);
    expect(lines).toEqual({ owns: ['a.txt', 'docs/new.md'], sandbox: { network: { allow: [host] } } });
    project.setManifest({ streams: { s: agent('ALPHA', lines) } });
    // The work has landed with those grants, so writing them down is no reason to pay for it again.
    expect((await project.json('run')).streams.s).toMatchObject({ status: 'complete', attempts: 0 });
  });

  test("a finished stream's path can be granted, and a port of this machine comes with a caution", async () => {
    const request = requestAccess({ paths: ['b.txt'], hosts: ['host.docker.internal:9'], reason: 'Both.' });
    const dep = { owns: ['b.txt'], commands: ['echo dep > b.txt'] };
    const streams = { dep, s: agent('ALPHA', { deps: ['dep'] }) };
    await using project = await agentProject({ streams }, [request, bash('echo s >> b.txt'), 'Done.'], {
      files: FILES,
    });

    expect((await project.start('run')).stdout).toContain('Take care: host.docker.internal:9 is the machine');
    const { stdout } = await project.start('approve');
    expect([project.read('b.txt'), stdout]).toEqual([
      'dep\ns\n',
      expect.stringContaining('# dep owns some of this too'),
    ]);

    const s = { ...streams.s, ...printedLines(stdout) };
    project.setManifest({ execution: { allowHandover: true }, streams: { dep, s } });
    expect([(await project.json('run')).exitCode, project.read('b.txt')]).toEqual([0, 'dep\ns\n']);
  });

  test("a server's policy refuses a host before anyone is asked", async () => {
    const replies = [requestAccess({ hosts: ['files.example'], reason: 'To fetch it.' }), giveUp('No host.')];
    await using project = await agentProject({ streams: { s: agent('ALPHA') } }, replies, { policy: {} });
    expect((await project.json('run')).exitCode).toBe(1);
    expect(project.mock.requests[1].lastUserText).toMatch(/Not granted: .*on the server, .*files\.example/);
  });

  test("the library's callback answers, and other streams go on while it waits", async () => {
    const streams = { s: agent('ALPHA'), other: { owns: ['c.txt'], commands: ['echo new > c.txt'] } };
    const replies = [needs('b.txt'), bash('echo two > b.txt'), 'Done.'];
    await using project = await agentProject({ execution: { concurrency: 1 }, streams }, replies, {
      files: FILES,
    });
    const asked = [];
    async function approve(request) {
      asked.push(request);
      await vi.waitUntil(() => project.read('c.txt') === 'new\n', 200_000);
      return { approved: true };
    }

    const run = runManifest('orchex.yaml', {
      root: project.root,
      env: { ...process.env, ...project.mock.env },
      approve,
    });

    expect([(await run.result).status, project.read('b.txt')]).toEqual(['complete', 'two\n']);
    expect(asked).toMatchObject([
      { streamId: 's', access: { paths: ['b.txt'] }, reason: 'The export is there.' },
    ]);
  });
});

describe.concurrent('not done is not complete', () => {
  const refused = bash('echo two > b.txt');

  test('an agent that was refused and changed nothing fails, and goes on once it owns the file', async () => {
    const replies = [refused, 'I could \u001b[2Jnot do <this>.', 'Yes.', refused, 'Done at last.'];
    await using project = await agentProject({ streams: { s: agent('ALPHA') } }, replies, { files: FILES });

    const { exitCode, stdout } = await project.start('run');
    expect([exitCode, stdout]).toEqual([
      1,
      expect.stringContaining('lacked access to b.txt, and changed nothing'),
    ]);
    const reports = ['html', 'markdown', 'junit'].map(async (format) => {
      await project.cli(['report', '--format', format, '--out', project.path(`report.${format}`)]);
      return project.read(`report.${format}`);
    });
    for (const text of [stdout, await project.shown('status'), ...(await Promise.all(reports))]) {
      expect(text).toMatch(/I could .*not do/);
      expect(text).not.toContain('\u001b');
    }

    project.setManifest({ streams: { s: agent('ALPHA', { owns: ['a.txt', 'b.txt'] }) } });
    expect([(await project.json('run')).exitCode, project.read('b.txt')]).toEqual([0, 'two\n']);
    expect(project.mock.requests.map(({ turn }) => turn)).toEqual([0, 1, 2, 3, 4]);
  });

  test.each([
    ['Yes, all of it.', 'complete', 'one\n'],
    ['No. The export is missing.', 'failed', 'old\n'],
  ])(
    'after a refusal that it never asked about, the answer "%s" is %s, also in a replay',
    async (answer, status, text) => {
      const replies = [bash('echo one > a.txt; echo two > b.txt'), 'I did my part.', answer];
      await using project = await agentProject({ streams: { s: agent('ALPHA') } }, replies, { files: FILES });

      const run = await project.json('run', '--dry-run');
      expect(project.mock.requests[2].lastUserText).toMatch(/^# Is the plan done\?\nYou were refused b\.txt/);
      const replay = await project.json('run', '--force', '--replay', `.orchex/runs/${run.runId}`);

      expect([run.streams.s.status, replay.streams?.s.status, project.read('a.txt')], replay.stderr).toEqual([
        status,
        status,
        text,
      ]);
      expect(project.mock.requests).toHaveLength(3);
    },
  );
});
