import type { Stream } from '../manifest/manifest.js';
import { withTime } from '../workspace/file-times.js';
import { hiddenBy } from '../workspace/hidden-paths.js';
import type { Snapshot } from '../workspace/snapshot.js';
import { applyChanges } from '../workspace/tree.js';
import type { Attempt } from './executor.js';
import type { RunContext } from './run-context.js';

/** The first attempt at `stream`, on the snapshot plus what `builtOn` landed, in that order. */
export function attemptFor(
  { landings, runId }: RunContext,
  stream: Stream,
  snapshot: Snapshot,
  builtOn: Stream[],
): Attempt {
  const isHidden = hiddenBy(stream.sandbox.hide);
  const landed = builtOn.flatMap(({ id }) => {
    const landing = landings.get(id);
    return landing
      ? [{ id, ...landing, artifact: landing.artifact.filter(({ path }) => !isHidden(path)) }]
      : [];
  });
  const changes = landed
    .filter((landing) => landing.runId === runId)
    .flatMap(({ artifact, time = Date.now() }) => withTime(artifact, time / 1000));
  const dependencies = landed
    .filter(({ id }) => stream.deps.includes(id))
    .map(({ id, summary, artifact }) => ({ id, summary, filesChanged: artifact.map(({ path }) => path) }));
  return { id: stream.id, stream, snapshot, tree: applyChanges(snapshot.tree, changes), dependencies };
}
