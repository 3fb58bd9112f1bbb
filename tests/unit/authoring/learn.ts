import { streamsFromPlan } from '../../../src/authoring/learned-manifest.js';
import { tempProject } from '../../support/temp-project.js';

/** Learns the plan in a project with these files. A list of names gives empty ones. */
export async function learnIn(files, plan, options = {}) {
  using project = tempProject(
    Array.isArray(files) ? Object.fromEntries(files.map((path) => [path, ''])) : files,
  );
  const { manifest, notes, guesses } = await streamsFromPlan(plan, project.root, options);
  return { ...manifest, ids: Object.keys(manifest.streams), guesses, notes: notes.join('\n') };
}
