import { describe, expect, it } from 'vitest';
import { missingPackages } from '../../../../src/verify/output/classification.js';
import { recordings } from './recordings.js';

const unresolved = (specifier: string) => `Error: Cannot find module '${specifier}'\n`;

describe('missingPackages', () => {
  it('finds these packages in the recorded failures, and no others', () => {
    const found = [...recordings('tuning'), ...recordings('held-out')].flatMap(({ output }) =>
      missingPackages(output),
    );
    expect(found.map(({ manager, name }) => `${manager} ${name}`)).toEqual([
      'npm zod',
      'npm dayjs',
      'pip pendulum',
      'npm @types/node',
      'npm eslint-plugin-vue',
      'npm @testing-library/react',
    ]);
  });

  it('reduces subpaths and names a package once', () => {
    expect(missingPackages(unresolved('lodash/fp') + unresolved('lodash'))).toEqual([
      { manager: 'npm', name: 'lodash' },
    ]);
  });

  it('names the types of an untyped package', () => {
    const output = "a.ts(1,1): error TS7016: Could not find a declaration file for module '@babel/core'.";
    expect(missingPackages(output)).toEqual([{ manager: 'npm', name: '@types/babel__core' }]);
  });

  it.each([
    ...[
      'fs',
      'fs/promises',
      'node:test',
      './a',
      '../a',
      '/a',
      '@/a',
      '~/a',
      '#a',
      'src/a',
      '@app/a',
      '@scope',
    ],
    ...[
      'https://example.com/a',
      'file:a',
      'a.tgz',
      'a.json',
      '-g',
      '--force',
      'a b',
      'a;b',
      '$(a)',
      'a@1',
      'a'.repeat(215),
    ],
  ])('never offers %s', (specifier) => {
    expect(missingPackages(unresolved(specifier))).toEqual([]);
  });

  it('offers only well-known Python distributions', () => {
    const output = ['yaml', 'cart_rules', 'os', 'requests.nothing', 'constructor']
      .map((name) => `ModuleNotFoundError: No module named '${name}'`)
      .join('\n');
    expect(missingPackages(output)).toEqual([{ manager: 'pip', name: 'PyYAML' }]);
  });
});
