import { contextWindowOf } from '../../broker/budget/context-window-of.js';
import { EXIT } from '../../errors.js';
import { waves } from '../../manifest/graph.js';
import { loadManifest } from '../../manifest/load-manifest.js';
import type { CommonFlags } from '../common-flags.js';
import { printResult } from '../output.js';
import { renderPlan } from './render-plan.js';

/** Checks a manifest and shows what a run would do. Needs no engine and no key. */
export async function planCommand(file: string | undefined, { root, json }: CommonFlags): Promise<number> {
  const { manifest, warnings } = await loadManifest(root, file, { contextWindow: contextWindowOf });
  const streams = manifest.streams.map(
    ({ id, name, deps, owns, reads, build, verify, status = 'pending' }) => [
      id,
      { name, deps, owns, reads, build, verify, status },
    ],
  );
  const plan = {
    feature: manifest.feature,
    waves: waves(manifest.streams),
    streams: Object.fromEntries(streams),
    warnings,
  };
  printResult(json, plan, json ? [] : renderPlan(manifest, warnings));
  return EXIT.complete;
}
