import { expect, test } from 'vitest';
import { loadPredictions } from '../../../../src/eval/data/predictions.js';
import { tempProject } from '../../../support/temp-project.js';
import { CRLF_PATCH, instance, jsonl } from './records.js';

const instances = [instance('shop-1'), instance('shop-2', { goldPatch: '' })];
const prediction = (id, patch, model = 'org/m') => ({
  instance_id: id,
  model_name_or_path: model,
  model_patch: patch,
});

async function load(name, content) {
  using project = tempProject({ [name]: content });
  return await loadPredictions(project.path(name), instances);
}

const records = [prediction('shop-1', 'first'), prediction('shop-2', null), prediction('shop-1', CRLF_PATCH)];

test.each([
  ['p.jsonl', jsonl(...records).replaceAll('\n', '\r\n')],
  ['list.json', JSON.stringify(records)],
  ['object.json', JSON.stringify({ x: records[0], y: records[1], z: records[2] })],
])('%s: the last duplicate wins, null is empty, and patches are exact', async (name, content) => {
  const { predictions, warnings } = await load(name, content);
  expect(Object.fromEntries(predictions)).toEqual({
    'shop-1': { instanceId: 'shop-1', model: 'org/m', patch: CRLF_PATCH },
    'shop-2': { instanceId: 'shop-2', model: 'org/m', patch: '' },
  });
  expect(warnings).toEqual(['The last of several predictions is used for shop-1.']);
});

test('gold takes the patches of the data set', async () => {
  const { predictions, warnings } = await loadPredictions('gold', instances);
  expect(predictions.get('shop-1')).toEqual({ instanceId: 'shop-1', model: 'gold', patch: CRLF_PATCH });
  expect(warnings).toEqual(['The data set has no gold patch for shop-2.']);
});

test('prose, no model and mixed models are warned of', async () => {
  const { warnings } = await load(
    'p.jsonl',
    jsonl({ instance_id: 'shop-1', model_patch: 'Let me see.' }, records[1]),
  );
  expect(warnings).toEqual([
    'With no model_name_or_path, the model is called None for shop-1.',
    'model_patch does not look like a diff for shop-1.',
    'The predictions come from several models: None, org/m.',
  ]);
});

test.each([
  ['p.txt', '', 'Give a .json or .jsonl file, or gold'],
  ['p.json', '{}', 'has no predictions'],
  ['p.json', '{"shop-1": {"model_patch": ""}}', 'record "shop-1": instance_id is missing'],
  ['p.jsonl', jsonl(prediction('shop_2', '')), 'no such instance. The nearest is shop-2.'],
  ['p.jsonl', jsonl({ instance_id: 'shop-1', patch: CRLF_PATCH }), 'model_patch is missing'],
  ['p.jsonl', jsonl(prediction('shop-1', ['x'])), 'model_patch is a list'],
  ['p.jsonl', jsonl(prediction('shop-1', '', '..')), 'cannot name a folder'],
  ['p.jsonl', jsonl(...Array(25).fill(1)), /25 problems:(\n.*){10}\n {2}and 15 more$/],
])('bad file %#, %s, is refused', async (name, content, message) => {
  await expect(load(name, content)).rejects.toThrow(message);
});
