import { expect, test } from 'vitest';
import { Host } from '../../../../src/attempt/host.js';
import { benchmarkOf, refuseUnsupported } from '../../../../src/eval/benchmarks/catalog.js';
import { reversedPatch } from '../../../../src/eval/benchmarks/smith/reversed-patch.js';
import { loadPredictions } from '../../../../src/eval/data/predictions.js';
import { pythonList } from '../../../../src/eval/data/python-list.js';
import { InstanceRunner } from '../../../../src/eval/instance-runner.js';
import { tempProject } from '../../../support/temp-project.js';
import { KEY, scriptedServer } from '../../server/test-server.js';
import { change, load, RECORDS, taskOf } from './records.js';

test('each format is recognised from its record, with its image and its folder', async () => {
  const instances = await load(...Object.values(RECORDS));
  const found = instances.map((each) => {
    const benchmark = benchmarkOf(each);
    return [each.benchmark, benchmark.imageOf(each, {}), benchmark.layoutOf(each).folder];
  });
  expect(found).toEqual([
    ['pro', 'jefzda/sweap-images:acme.shop-Acme__shop-abc', '/app'],
    ['rebench', 'swerebench/sweb.eval.x86_64.acme_1776_shop-1:latest', '/testbed'],
    ['rebench-v2', 'docker.io/swerebenchv2/acme-shop:2-abc1234', '/shop'],
    ['smith', 'swebench/swesmith.x86_64.acme_1776_shop.js.1a2b3c4d', '/testbed'],
  ]);
  expect(instances[0].problemStatement).toMatch(/wrong\.\n\nRequirements:\n- Round up\.\n\nNew .*:\nNone$/);
  expect(instances[1].installConfig).not.toHaveProperty('pre_install');
  expect(instances[2].problemStatement).toContain('total(cart)');
});

test("a record with its own script stays SWE-bench's, and an official image's name tells rebench's versions apart", async () => {
  expect((await taskOf('rebench', { eval_script: 'true' })).instance.benchmark).toBeUndefined();
  const { instance } = await taskOf('rebench-v2', { image_name: 'swerebench/sweb.eval.x86_64.a' });
  expect(instance.benchmark).toBe('rebench');
});

test.each([
  ['pro', { fail_to_pass: null }, 'fail_to_pass is missing'],
  ['pro', { pass_to_pass: "__import__('os')" }, 'pass_to_pass must be a JSON list'],
  ['rebench', { install_config: 'pytest' }, 'install_config must be an object'],
  ['rebench', { install_config: { python: '3', log_parser: 'x' } }, 'test_cmd is missing'],
  ['rebench', { install_config: { python: '3', test_cmd: 7 } }, 'test_cmd must be a command'],
  ['rebench-v2', { repo: 'acme/..' }, "does not name the project's folder"],
  ['smith', { instance_id: 'shop-1' }, "not like SWE-smith's"],
  ['smith', { instance_id: 'a.1a2b3c4d.$(id)' }, 'cannot name a folder'],
  ['smith', { PASS_TO_PASS: null }, 'PASS_TO_PASS is missing'],
])('%s with %j is refused', async (name, changes, message) => {
  await expect(taskOf(name, changes)).rejects.toThrow(message);
});

test.each([
  ['pro', {}, /git clone https:.*--harness/],
  [
    'rebench-v2',
    { install_config: { test_cmd: ['x'], log_parser: 'nope' } },
    /no log parser "nope": acme__shop-2/,
  ],
  ['smith', { patch: change('shop.ts') }, /not known how Acme__shop.js.1a2b3c4d is tested/],
  ['smith', { patch: change('shop.ts') + change('build.py') }, /not known how/],
])('%s with %j cannot be graded', async (name, changes, message) => {
  const { instance } = await taskOf(name, changes);
  expect(() => refuseUnsupported([instance], { needsScript: true })).toThrow(message);
});

test("a command and a parser in SWE-smith's record make up for an unknown repository", async () => {
  const own = {
    test_command: 'npx jest',
    log_parser: 'parse_log_jest',
    FAIL_TO_PASS: ['adds'],
    PASS_TO_PASS: [],
  };
  const { plan, grade } = await taskOf('smith', { patch: change('shop.ts'), ...own });
  expect((await plan()).evalScript).toContain('\nnpx jest\n');
  expect(grade('>>>>> Start Test Output\n ✓ adds\n>>>>> End Test Output').report.resolved).toBe(true);
});

test("Pro's predictions are read, and its data set does not pass for them", async () => {
  const instances = await load(RECORDS.pro);
  const { instance_id } = RECORDS.pro;
  using project = tempProject({
    'p.json': JSON.stringify([{ instance_id, patch: change('a'), prefix: 'mine' }]),
    'tasks.json': JSON.stringify([{ ...RECORDS.pro, patch: change('a') }]),
  });
  const { predictions } = await loadPredictions(project.path('p.json'), instances);
  expect(predictions.get(instance_id)).toMatchObject({ model: 'mine', patch: change('a') });
  await expect(loadPredictions(project.path('tasks.json'), instances)).rejects.toThrow(
    'model_patch is missing',
  );
});

test('a list is read as Python or JSON writes it', () => {
  expect(pythonList(String.raw` ['a, b', "it's", 'x\'\\n\n\xe9\U0001f600\d', ] `)).toEqual([
    'a, b',
    "it's",
    "x'\\n\né😀\\d",
  ]);
  expect(pythonList('[ ]')).toEqual([]);
  for (const text of ["['a' 'b']", "['a]", '[1]', "'a'"]) expect(pythonList(text)).toBeUndefined();
});

test("the reverse of SWE-smith's bug brings every file back", () => {
  const moved = 'one\ntwo\nthree\nfour\n';
  using project = tempProject({ 'a b.py': '-- x\n\nend', gone: 'x\r\n', né: moved }, { git: true });
  project.git('rm', '-q', 'gone');
  project.git('mv', 'né', 'moved');
  project.write('a b.py', '++ y\n\nend\n');
  project.write('new', 'new\n');
  project.git('add', '-A');
  project.write('fix.diff', reversedPatch(project.git('diff', '--cached', '-M')));
  project.git('apply', '--index', 'fix.diff');
  expect(project.git('status', '--short')).toBe('?? fix.diff\n');
});

test('a server that would drop the layout gets no job', async () => {
  using server = await scriptedServer(() => [200, { sandbox: [] }]);
  using project = tempProject();
  const host = await Host.open({ root: project.root, env: { ORCHEX_API_KEY: KEY } });
  const remote = { url: server.url, slots: 1 };
  await using runner = await InstanceRunner.open(project.root, { host, remote }, () => {});
  const { instance } = await taskOf('rebench-v2');
  await expect(runner.test(instance, '', { signal: new AbortController().signal })).rejects.toThrow(
    /does not know benchmarks whose images .* Upgrade/,
  );
  expect(server.requests.map(({ route }) => route)).toEqual(['GET /api/v1/features']);
});
