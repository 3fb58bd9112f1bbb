import { expect, test } from 'vitest';
import { ERROR_CATEGORIES, UsageError } from '../../../../src/core/errors.js';
import { healingSettings, mayHeal } from '../../../../src/run/healing/policy.js';

const settings = { enabled: true, maxAttempts: 3, strategies: ['fix_syntax', 'update_imports'] };
const refused = (changes, failure = {}) =>
  ERROR_CATEGORIES.filter(
    (category) => !mayHeal({ ...settings, ...changes }, { category, message: '', ...failure }),
  );

test('the category, the strategies and the switch decide what is healed', () => {
  const never = ['environment', 'limit', 'conflict', 'unfinished'];
  expect(refused({})).toEqual(never);
  expect(refused({ strategies: ['fix_syntax'] })).toEqual(['import', ...never]);
  expect(refused({ strategies: ['update_imports'] })).toEqual(['syntax', ...never]);
  expect(refused({ enabled: false })).toEqual(ERROR_CATEGORIES);
  expect(refused({}, { resumable: true })).toEqual(ERROR_CATEGORIES);
});

test('the environment wins over the manifest', () => {
  expect(healingSettings(settings, { ORCHEX_SELF_HEALING: '', ORCHEX_MAX_HEALING_ATTEMPTS: ' ' })).toEqual(
    settings,
  );
  expect(
    healingSettings(settings, { ORCHEX_SELF_HEALING: 'False', ORCHEX_MAX_HEALING_ATTEMPTS: '0' }),
  ).toEqual({
    ...settings,
    enabled: false,
    maxAttempts: 0,
  });
  expect(healingSettings({ ...settings, enabled: false }, { ORCHEX_SELF_HEALING: '1' })).toEqual(settings);
});

test.each([
  ['ORCHEX_SELF_HEALING', 'maybe'],
  ...['-1', '2.5', '1e1', '101', 'three'].map((value) => ['ORCHEX_MAX_HEALING_ATTEMPTS', value]),
])('%s=%s is refused', (name, value) => {
  const read = () => healingSettings(settings, { [name]: value });
  expect(read).toThrow(UsageError);
  expect(read).toThrow(`${name} is "${value}"`);
});
