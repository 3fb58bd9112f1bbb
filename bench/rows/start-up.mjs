import { equal, match } from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { stringify } from 'yaml';
import { compare } from '../compare.mjs';
import { runCli } from '../our-run.mjs';
import { runProgram } from '../run-program.mjs';
import { interleave } from '../sampling.mjs';

export async function startUp(bench) {
  const project = await bench.small();
  async function help() {
    const { ms, stdout } = await runCli(bench, ['--help']);
    match(stdout, /Usage/);
    return ms;
  }
  const [node, helped, ten, thousand] = await interleave(bench.repeats * 2, [
    async () => (await runProgram(process.execPath, ['-e', '0'], { env: bench.timedEnv })).ms,
    help,
    planning(bench, project, 10),
    planning(bench, project, 1000),
  ]);
  return [
    compare('`--help`', helped, '`node -e 0`', node),
    compare('`plan` on 10 streams', ten, '`node -e 0`', node),
    compare('`plan` on 1,000 streams with globs', thousand, '10 streams', ten),
  ];
}

function planning(bench, { root }, count) {
  const streams = Array.from({ length: count }, (_, index) => [
    `part-${index}`,
    {
      owns: [`src/area-0/part-${index}/**/*.txt`, `docs/part-${index}-*.md`],
      deps: index > 0 ? [`part-${(index - 1) >> 1}`] : [],
      plan: `Tidy part ${index}.`,
      verify: ['true'],
    },
  ]);
  const manifest = `${root}-${count}.yaml`;
  writeFileSync(manifest, stringify({ feature: 'bench', streams: Object.fromEntries(streams) }));
  return async () => {
    const { ms, stdout } = await runCli(bench, ['-C', root, 'plan', manifest, '--json']);
    equal(JSON.parse(stdout).waves.flat().length, count);
    return ms;
  };
}
