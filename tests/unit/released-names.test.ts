import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { packagePath } from '../../src/core/directories.js';
import { startCli } from '../support/cli.js';
import { testServer } from './server/test-server.js';

// Programs rely on every line of the fixture. A new name is added to it, and none is ever taken out.
const released = readFileSync(new URL('../fixtures/released-names.txt', import.meta.url), 'utf8').split('\n');

function expectPinned(kind, names) {
  const found = [...new Set(names)].map((name) => `${kind} ${name}`).sort();
  expect(found).toEqual(released.filter((line) => line.startsWith(`${kind} `)));
}

/** Values and types alike, which only the source has both of. */
function exportsOf(file) {
  const source = readFileSync(file, 'utf8');
  return Array.from(source.matchAll(/^export (?:type )?(?:\{([^}]*)\}|\*) from '(.*)\.js'/gm)).flatMap(
    ([, list, from]) =>
      list === undefined
        ? exportsOf(new URL(`${from}.ts`, file))
        : list.replaceAll('type ', '').match(/\w+/g),
  );
}

async function commandsBelow(words) {
  const { stdout } = await startCli([...words, '--help']);
  const own = stdout.split('Global Options:')[0];
  const flags = Array.from(own.matchAll(/^ {2}(-.*?)(?: {2}|$)/gm), ([, flag]) => flag);
  const children = stdout.match(/(?<=^ {2})[a-z][\w-]*(?= {2})/gm) ?? [];
  const names = [
    /^Usage: orchex-sandbox (.*)/.exec(stdout)[1],
    ...flags.map((flag) => [...words, flag].join(' ')),
  ];
  if (!stdout.includes('[command]')) return names;
  for (const child of children.filter((name) => name !== 'help'))
    names.push(...(await commandsBelow([...words, child])));
  return names;
}

/** The paths of all keys of a JSON schema. */
function keysOf(schema, path) {
  if (typeof schema !== 'object' || schema === null) return [];
  const {
    properties = {},
    items,
    additionalProperties,
    anyOf = [],
    oneOf = [],
    definitions = {},
    $defs = {},
  } = schema;
  return [
    ...Object.entries(properties).flatMap(([key, value]) => [path + key, ...keysOf(value, `${path}${key}.`)]),
    ...[items, additionalProperties, ...anyOf, ...oneOf].flatMap((part) => keysOf(part, path)),
    ...Object.entries({ ...definitions, ...$defs }).flatMap(([name, part]) => keysOf(part, `${name}.`)),
  ];
}

test('exports', () => {
  expectPinned('export', exportsOf(new URL('../../src/index.ts', import.meta.url)));
  expectPinned('testing', exportsOf(new URL('../../src/testing/index.ts', import.meta.url)));
});

test('commands and flags', async () => {
  expectPinned('cli', await commandsBelow([]));
});

test('manifest keys', () => {
  expectPinned(
    'key',
    keysOf(JSON.parse(readFileSync(packagePath('schema/manifest.schema.json'), 'utf8')), ''),
  );
});

test('routes', async () => {
  await using server = await testServer();
  const { paths } = await (await fetch(`${server.url}/openapi.json`)).json();

  expectPinned(
    'route',
    Object.entries(paths).flatMap(([path, methods]) =>
      Object.keys(methods).map((method) => `${method.toUpperCase()} ${path}`),
    ),
  );
});
