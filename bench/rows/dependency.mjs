import { randomUUID } from 'node:crypto';
import { compare } from '../compare.mjs';
import { editsOf, runEdits } from '../our-run.mjs';
import { timeOurStart } from '../our-sandbox.mjs';
import { interleave } from '../sampling.mjs';

export async function dependency(bench) {
  const project = await bench.small();
  const [earlier, later] = editsOf(2);
  const gapAfter = (first) => async () => {
    const mark = randomUUID();
    const edits = [
      { ...earlier, first: [...first, `echo ${mark} >> ${earlier.path}`] },
      // Fails unless the dependency's work is there.
      { ...later, deps: ['edit-0'], first: [`grep -q ${mark} ${earlier.path}`] },
    ];
    const events = (await runEdits(bench, project, edits)).events();
    const timeOf = (type, id) => events.find((event) => event.type === type && event.streamId === id).time;
    return timeOf('command_finished', 'edit-1') - timeOf('landed', 'edit-0');
  };
  await timeOurStart(bench, project);
  const [working, instant, docker] = await interleave(
    bench.slowRepeats,
    [gapAfter(['sleep 2']), gapAfter([]), bench.dockerRun],
    { warmUps: 0 },
  );
  const measure = "From a dependency's landing to the end of its dependent's first command";
  return [
    compare(`${measure}; it worked 2 s`, working, '`docker run`', docker),
    compare('The same; it took no time', instant, '`docker run`', docker),
  ];
}
