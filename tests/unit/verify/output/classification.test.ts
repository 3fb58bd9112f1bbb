import { describe, expect, it } from 'vitest';
import { classifyOutput } from '../../../../src/verify/output/classification.js';
import { recordings } from './recordings.js';

const command = 'npm test';

describe('classifyOutput', () => {
  it.each(recordings('tuning'))('$tool: $fault is $category', (recording) => {
    expect(classifyOutput(recording)).toBe(recording.category);
    expect(classifyOutput({ ...recording, stage: 'verify' })).toBe(recording.category);
  });

  it('gets 38 of the 40 held-out failures right', () => {
    const heldOut = recordings('held-out');
    const misses = heldOut.filter((recording) => classifyOutput(recording) !== recording.category);
    expect(heldOut).toHaveLength(40);
    expect(misses.map(({ fault }) => fault)).toEqual([
      'name used without its import',
      'little-known package not installed',
    ]);
  });

  it.each([
    ['parse', 'syntax'],
    ['compile', 'type'],
    ['lint', 'lint'],
    ['test', 'test'],
    ['verify', 'test'],
    [undefined, 'runtime'],
  ] as const)('takes unknown output at stage %s for %s', (stage, category) => {
    expect(classifyOutput({ command, output: 'no luck', ...(stage && { stage }) })).toBe(category);
  });

  it('blames a linter only when it is the whole command', () => {
    expect(classifyOutput({ command: 'npx biome check', output: '', stage: 'verify' })).toBe('lint');
    expect(classifyOutput({ command: 'npx biome check && npm test', output: '', stage: 'verify' })).toBe(
      'test',
    );
  });

  it.each([
    ['/dev/shm/.orchex-x/command: line 1: foo: command not found', 'environment'],
    ['/bin/sh: /dev/shm/.orchex-x/command: line 1: foo: not found', 'environment'],
    ["# SyntaxError: The requested module './a.js' does not provide an export named 'b'\n# fail 1", 'import'],
  ])('reads %j as %s', (output, category) => {
    expect(classifyOutput({ command, output, stage: 'verify' })).toBe(category);
  });

  it('is not misled by errors that titles, diffs and source lines quote', () => {
    const quoted = ['✓ survives', '+', '> 12 |', 'Expected:'].map(
      (margin) => `${margin} getaddrinfo ENOTFOUND`,
    );
    expect(classifyOutput({ command, output: [...quoted, 'Tests: 1 failed'].join('\n') })).toBe('test');
  });

  it.each([' ', '1', '\u001b[;', "Cannot find module '", 'error TS1: '])(
    'finds the error after a flood of %j',
    (noise) => {
      const output = `${noise.repeat(1_000_000)}\r\nSyntaxError: Unexpected token`;
      expect(classifyOutput({ command, output })).toBe('syntax');
    },
  );
});
