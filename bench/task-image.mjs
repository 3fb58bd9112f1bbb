// An image that is laid out like SWE-bench's, with a generated repository of about the size of its middling ones.
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { runProgram } from './run-program.mjs';

export const TASK_SIZE = { files: 2000, commits: 10_000 };
const LATER_COMMITS = 500;
const FILES_PER_COMMIT = 2;

/** Every third file is a test. */
export function taskPath(index) {
  return `package/part-${Math.floor(index / 40)}/${index % 3 === 0 ? 'tests/' : ''}file_${index}.py`;
}

/**
 * Builds two images with the same checkout in /testbed. `unpruned` still holds the commits after it, up to `later`.
 * `pruned` does not, as with SWE-bench's current builder.
 */
export async function taskImages(bench) {
  const context = bench.newRoot();
  const git = (args, options) => runProgram('git', args, { cwd: join(context, 'unpruned'), ...options });
  await runProgram('git', ['init', '--initial-branch=main', join(context, 'unpruned')]);
  await git(['fast-import', '--quiet'], { input: history() });
  const later = (await git(['rev-parse', 'main'])).stdout.trim();
  await git(['reset', '--hard', `main~${LATER_COMMITS}`]);
  await git(['clone', '--no-local', '.', '../pruned']);

  const images = { later };
  for (const name of ['pruned', 'unpruned']) {
    const tag = (images[name] = `orchex-sandbox/bench-task:${name}-${process.pid}`);
    writeFileSync(join(context, 'Dockerfile'), `FROM ${bench.image.reference}\nCOPY ${name} /testbed\n`);
    await bench.docker('build', '--network', 'none', '--force-rm', '--tag', tag, context);
    bench.onEnd(() => bench.docker('rmi', tag));
  }
  return images;
}

/** In the format of `git fast-import`. */
function history() {
  const { files, commits } = TASK_SIZE;
  const text = (bytes) => randomBytes(bytes / 2).toString('hex');
  const bodies = Array.from({ length: files }, () => text(4096).replace(/(.{63})./g, '$1\n'));
  const data = (content) => `data ${content.length}\n${content}\n`;
  const change = (index) => `M 644 inline ${taskPath(index)}\n${data(`${bodies[index]}${text(64)}\n`)}`;
  return Array.from({ length: commits + LATER_COMMITS }, (_, number) => {
    const changed = Array.from({ length: number === 0 ? files : FILES_PER_COMMIT }, (_, index) =>
      change((number * FILES_PER_COMMIT + index) % files),
    );
    const committer = `committer bench <bench@example.com> ${1_600_000_000 + number} +0000`;
    return `commit refs/heads/main\n${committer}\n${data(`Change ${number}`)}${changed.join('')}`;
  }).join('');
}
