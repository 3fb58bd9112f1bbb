import { benchmarkOf } from '../../../../src/eval/benchmarks/catalog.js';
import { loadDataset } from '../../../../src/eval/data/dataset.js';
import { tempProject } from '../../../support/temp-project.js';
import { jsonl, record } from '../data/records.js';

export const change = (path, from = 'good', to = 'bad') =>
  `diff --git a/${path} b/${path}\n--- a/${path}\n+++ b/${path}\n@@ -1 +1 @@\n-${from}\n+${to}\n`;

const LISTS = { FAIL_TO_PASS: ['t.py::fixed'], PASS_TO_PASS: ['t.py::kept'] };
const CONFIG = { test_cmd: 'pytest -rA', log_parser: 'parse_log_pytest' };

export const RECORDS = {
  pro: {
    instance_id: 'instance_Acme__shop-abc-vnan',
    repo: 'Acme/shop',
    base_commit: 'abc1234',
    problem_statement: 'Totals are wrong.',
    requirements: '- Round up.',
    interface: 'None',
    fail_to_pass: "['t.py::fixed']",
    pass_to_pass: '["t.py::kept"]',
    selected_test_files_to_run: "['t.py', 'u$x.py']",
    before_repo_set_cmd: 'git reset --hard abc1234\ngit checkout def5678 -- t.py\n',
  },
  rebench: record('acme__Shop-1', {
    ...LISTS,
    test_patch: change('t.py') + change('data.json'),
    install_config: { ...CONFIG, python: '3.9', install: 'pip install -e .', pre_install: null },
  }),
  'rebench-v2': record('acme__shop-2', {
    ...LISTS,
    interface: 'total(cart)',
    image_name: 'docker.io/swerebenchv2/acme-shop:2-abc1234',
    install_config: JSON.stringify({ ...CONFIG, python: null }),
  }),
  smith: {
    instance_id: 'Acme__shop.js.1a2b3c4d.func_basic__x1',
    repo: 'swesmith/Acme__shop.js.1a2b3c4d',
    patch: change('shop.py'),
    ...LISTS,
  },
};

export async function load(...records) {
  using project = tempProject({ 'tasks.jsonl': jsonl(...records) });
  return await loadDataset(project.path('tasks.jsonl'), { env: {} });
}

export async function taskOf(name, changes = {}) {
  const [instance] = await load({ ...RECORDS[name], ...changes });
  const benchmark = benchmarkOf(instance);
  return {
    instance,
    benchmark,
    grade: (log) => benchmark.grade(instance, log, ''),
    plan: (patch = '', harness = undefined) => benchmark.testPlanOf(instance, patch, harness),
  };
}
