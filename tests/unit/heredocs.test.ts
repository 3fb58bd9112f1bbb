import { execaSync } from 'execa';
import { expect, test } from 'vitest';
import { withoutHeredocs } from '../../src/sandbox/docker/images/heredocs.js';

/** Runs the last instruction as the classic builder would. */
function output(dockerfile: string): string {
  const written = withoutHeredocs(dockerfile);
  expect(Math.max(...written.split('\n').map((line) => Buffer.byteLength(line)))).toBeLessThan(65_535);
  const [program, ...args] = JSON.parse(written.replaceAll('\\\n', '').split('RUN ').at(-1));
  return execaSync(program, args).stdout;
}

test.each([
  ['a script', 'RUN <<EOF\n# FROM x\n\necho "a\\$b" \\\n  c\nEOF\n', 'a$b c'],
  ['its own interpreter', 'run <<"E"\r\n#!/bin/bash\r\necho {1..3}\r\nE\r\n', '1 2 3'],
  ["a command's input", "RUN tr a-z A-Z <<-'EOF' | cat\n\t$a\n\tEOF", '$A'],
  ['the chosen shell', 'SHELL ["/bin/bash", "-c"]\nRUN <<EOF\necho {1..2}\nEOF', '1 2'],
  ['more than fits a line', `RUN <<EOF\nwc -c <<END\n${'😀\n'.repeat(40_000)}END\nEOF`, '200000'],
])('a here-document with %s runs', (_, dockerfile, expected) => {
  expect(output(dockerfile).trim()).toBe(expected);
});

test('a Dockerfile without one is left as it is', () => {
  const dockerfile = 'FROM a\r\nRUN echo $((1 <<BITS))\r\nRUN cat <<<word\r\n';
  expect(withoutHeredocs(dockerfile)).toBe(dockerfile);
});
