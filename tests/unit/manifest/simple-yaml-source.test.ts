import fc from 'fast-check';
import { expect, test } from 'vitest';
import { stringify } from 'yaml';
import type { ManifestProblem } from '../../../src/manifest/problems.js';
import { simpleYamlSource } from '../../../src/manifest/simple-yaml-source.js';
import { isMapping, type Source, yamlSource } from '../../../src/manifest/source.js';

const MANIFEST = `# A comment
feature: "two words" # another
streams:
  10:
    owns: [src/**/*.ts, 'a, b', null]
    plan: |
      First line

        # not a comment
    deps: []
  2:
    reads:
    - a#b
    - ~
    verify: test -s "a" && echo http://b # c
    setup:
      - id: é
        text: |-
          kept
      - [a]
`;
const PIECES = [
  ...' \n\t\r#:-,[]{}"\'\\|>&*!?%@~.a1é\u3000',
  '  ',
  ': ',
  '- ',
  ' #',
  '\n  ',
  '---',
  '...',
  '<<',
];

function ordered(value: unknown, source: Pick<Source, 'keysOf'>): unknown {
  if (Array.isArray(value)) return value.map((item) => ordered(item, source));
  if (!isMapping(value)) return value;
  return { entries: source.keysOf(value).map((key) => [key, ordered(value[key], source)]) };
}

/** Whether the text was simple. If so, the full parser must find the same data and no problem. */
function compare(text: string): boolean {
  const simple = simpleYamlSource(text);
  if (!simple) return false;
  const problems: ManifestProblem[] = [];
  const full = yamlSource(text, 'manifest', problems);
  expect(problems).toEqual([]);
  expect(ordered(simple.data, simple)).toStrictEqual(ordered(full.data, full));
  return true;
}

const piece = fc.constantFrom(...PIECES);

const edited = fc
  .array(fc.tuple(fc.nat(MANIFEST.length), fc.nat(3), fc.option(piece)), { minLength: 1, maxLength: 3 })
  .map((edits) =>
    edits.reduce(
      (text, [at, cut, added]) => text.slice(0, at) + (added ?? '') + text.slice(at + cut),
      MANIFEST,
    ),
  );

const line = fc
  .tuple(
    fc.constantFrom('', '', ' ', '  ', '  ', '    '),
    fc.constantFrom('a:', 'b: ', 'c: ', 'd: |', 'e: |-', '- ', '- f: ', '- g:', '#', ''),
    fc.oneof(fc.constantFrom('', 'x'), fc.string({ unit: piece, maxLength: 3 })),
  )
  .map((parts) => parts.join(''));

const written = fc
  .tuple(
    fc.dictionary(fc.stringMatching(/^\w{1,3}$/), fc.jsonValue({ maxDepth: 2 }), { maxKeys: 2 }),
    fc.boolean(),
  )
  .map(([data, indentSeq]) => stringify(data, { indentSeq }));

test('an ordinary manifest is simple', () => {
  expect(compare(MANIFEST)).toBe(true);
});

test.each([
  ['an edited manifest', edited],
  ['random lines', fc.array(line, { maxLength: 5 }).map((lines) => `top:\n${lines.join('\n')}`)],
  ['written data', written],
])('agrees with the full parser on %s', (_name, texts) => {
  let simple = 0;
  fc.assert(
    fc.property(texts, (text) => void (simple += Number(compare(text)))),
    { seed: 1, numRuns: 2000 },
  );
  expect(simple).toBeGreaterThan(150);
});
