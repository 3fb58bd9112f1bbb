import fc from 'fast-check';
import { expect, test } from 'vitest';
import { modelKeysIn, Redactor } from '../../../src/broker/redactor.js';
import { headAndTail } from '../../../src/protocol/wording.js';

const SECRET = 'sk-a/b+c=?>~0123456789';
const redactor = new Redactor([SECRET, `${SECRET}-longer`, 'short']);

test('redacts plain and encoded secrets, the longest first, and leaves short values', () => {
  const forms = [SECRET, `${SECRET}-longer`, encodeURIComponent(SECRET), btoa(SECRET)];
  expect(redactor.text(`${forms.join(' ')} short`)).toBe(`${'[redacted] '.repeat(4)}short`);
  expect(redactor.secrets).not.toContain('short');
});

test('finds a secret anywhere inside base64', () => {
  const encoding = fc.constantFrom('base64', 'base64url');
  fc.assert(
    fc.property(fc.string(), fc.string(), encoding, (before, after, name) =>
      redactor.text(Buffer.from(before + SECRET + after).toString(name)).includes('[redacted]'),
    ),
    { seed: 1 },
  );
});

test('keeps the binary data around a secret', () => {
  const around = (text) =>
    Buffer.concat([Buffer.from([0xff, 0, 0xc3]), Buffer.from(text), Buffer.from([0x80])]);
  expect(redactor.bytes(around(SECRET))).toEqual(around('[redacted]'));
});

test('copies JSON with its names and values redacted', () => {
  const value = { list: [1, null, { [SECRET]: `a ${SECRET}` }] };
  expect(redactor.json(value)).toEqual({ list: [1, null, { '[redacted]': 'a [redacted]' }] });
  expect(JSON.stringify(value)).toContain(SECRET);
});

test('lists every provider key', () => {
  expect(modelKeysIn({ ANTHROPIC_API_KEY: 'one\n', ANTHROPIC_AUTH_TOKEN: 'two', HOME: '/h' })).toEqual([
    'one',
    'two',
  ]);
});

test('redacts both ends of a secret whose middle was cut out', () => {
  expect(redactor.text(headAndTail(`a ${SECRET} b`, 24))).toBe(
    'a [redacted]\n[2 characters left out]\n[redacted] b',
  );
  for (const gap of ['[…]', '[9 bytes left out]', '[9 bytes of output left out]'])
    expect(redactor.text(`${SECRET.slice(0, -1)}\n${gap}\nb`)).toBe(`[redacted]\n${gap}\nb`);
});
