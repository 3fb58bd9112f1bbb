import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { compare } from '../compare.mjs';
import { runEdits } from '../our-run.mjs';
import { interleave } from '../sampling.mjs';

/** How real streams differ from one that owns a single file, and how many times as long each may take. */
export const SHAPES = {
  folder: ({ folder }) => ({
    title: `owns a folder of ${folder.files.toLocaleString('en')} files`,
    stream: { owns: [`${folder.path}/`] },
    atMost: 1.5,
  }),
  all: () => ({ title: 'owns `**`', stream: { owns: ['**'] }, atMost: 2 }),
  git: () => ({ title: 'runs `git status`', stream: { first: ['git status --short'] }, atMost: 1.5 }),
  setup: () => ({ title: 'has a trivial `setup`', stream: { setup: ['true'] }, atMost: 2 }),
};

/** Warm runs of one stream, each after an edit to another file. */
export function wholeRuns(size) {
  return async (main) => {
    const project = await main[size]();
    const shapes = main.shapes.map((name) => SHAPES[name](project));
    const rows = [];
    for (const bench of await main.onEachEngine()) {
      const [docker, one, ...others] = await interleave(bench.slowRepeats, [
        bench.dockerRun,
        ...[{}, ...shapes].map(({ stream }) => runAfterEdit(bench, project, stream)),
      ]);
      const measure = (title) => `A whole \`run\` that ${title}, ${project.label}`;
      rows.push(
        ...[
          compare(measure('owns one file'), one, '`docker run`', docker, { atMost: 3 }),
          ...shapes.map(({ title, atMost }, index) =>
            compare(measure(title), others[index], 'owning one file', one, { atMost }),
          ),
        ].map((row) => ({ ...row, engine: bench.engineName })),
      );
    }
    return rows;
  };
}

function runAfterEdit(bench, project, stream) {
  return async () => {
    appendFileSync(join(project.root, project.edited), 'An edit between two runs.\n');
    return (await runEdits(bench, project, [{ path: project.owned, ...stream }])).ms;
  };
}
