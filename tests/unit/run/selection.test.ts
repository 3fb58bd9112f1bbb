import { expect, test } from 'vitest';
import { parseManifest } from '../../../src/manifest/loader.js';
import { fingerprintOf, selectStreams } from '../../../src/run/selection.js';
import { Ledger } from '../../../src/store/ledger.js';
import { ProjectStore } from '../../../src/store/project.js';
import { workbench } from '../workspace/workbench.js';

// A stream also runs again when its dep does, which is decided later.
test.each([
  ['both landed', ['x', 'y', 'z'], 'z', ['reuse', 'reuse']],
  ['the user edited it since', ['x', 'y', 'z'], 'mine', ['reuse', 'reuse']],
  ['the second put it back', ['x', 'y', 'x'], 'x', ['reuse', 'reuse']],
  ['the second was undone', ['x', 'y', 'z'], 'y', ['reuse', 'run']],
  ['both were undone', ['x', 'y', 'z'], 'x', ['run', 'reuse']],
])('two streams changed one file in turn, and %s', async (_, versions, now, actions) => {
  using bench = workbench({ file: now });
  const { root } = bench;
  const stream = { owns: ['file'], commands: ['true'] };
  const { manifest } = await parseManifest(
    {
      feature: 'f',
      execution: { allowHandover: true },
      streams: { a: stream, b: { ...stream, deps: ['a'] } },
    },
    { root },
  );
  const ledger = new Ledger(new ProjectStore(root), 'f');
  for (const [index, each] of manifest.streams.entries()) {
    const artifact = await bench.artifactTo({ file: versions[index + 1] }, { file: versions[index] });
    ledger.write(each.id, { depRuns: {}, fingerprint: fingerprintOf(each), artifact, landed: true });
  }

  const decisions = await selectStreams(root, manifest.streams, ledger, {});

  expect([...decisions.values()].map(({ action }) => action)).toEqual(actions);
});
