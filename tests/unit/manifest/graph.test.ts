import fc from 'fast-check';
import { expect, test } from 'vitest';
import { dependencyOrder, dependencyLookup, transitiveDeps, waves } from '../../../src/manifest/graph.js';

const graphs = fc
  .array(fc.array(fc.nat(), { maxLength: 2 }), { minLength: 1, maxLength: 40, size: 'max' })
  .map((rows) =>
    rows.map((picks, index) => ({
      id: `s${index}`,
      deps: index ? picks.map((pick) => `s${pick % index}`) : [],
    })),
  );

test('order, waves and transitive deps agree with their definitions', () => {
  fc.assert(
    fc.property(graphs, (streams) => {
      const ordered = dependencyOrder(streams.toReversed());
      const ids = ordered.map(({ id }) => id);
      const planned = waves(streams.toReversed());
      const waveOf = (id) => planned.findIndex((wave) => wave.includes(id));
      const dependsOn = dependencyLookup(ordered);
      const above = (id) => streams[id.slice(1)].deps.flatMap((dep) => [dep, ...above(dep)]);
      expect(dependencyOrder(streams)).toEqual(streams);
      for (const { id, deps } of streams) {
        const ancestors = new Set(above(id));
        const expected = ids.filter((other) => ancestors.has(other));
        expect(deps.filter((dep) => ids.indexOf(dep) >= ids.indexOf(id))).toEqual([]);
        expect(waveOf(id)).toBe(Math.max(-1, ...deps.map(waveOf)) + 1);
        expect(transitiveDeps(ordered, id).map((stream) => stream.id)).toEqual(expected);
        expect(ids.filter((other) => dependsOn(id, other))).toEqual(expected);
      }
    }),
    { seed: 5, numRuns: 100 },
  );
});

test('handles a chain of 5,000 written last to first', () => {
  const chain = Array.from({ length: 5000 }, (_, n) => ({
    id: `s${n}`,
    deps: n < 4999 ? [`s${n + 1}`] : [],
  }));
  expect(waves(chain)).toHaveLength(5000);
  expect(transitiveDeps(dependencyOrder(chain), 's0')).toHaveLength(4999);
  expect(() => transitiveDeps(chain, 's0')).toThrow('out of order');
});
