import { deepEqual, equal, ok } from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { packagePath } from '../src/core/directories.ts';
import { generatedPath } from './projects.mjs';
import { runProgram } from './run-program.mjs';

export function manifestFor({ ignored = [] }, streams, concurrency = 3) {
  const sandbox = { include: ignored, ...(ignored.length > 0 && { dependencies: 'none' }) };
  return { feature: 'bench', execution: { concurrency }, sandbox, streams };
}

export function runCli({ timedEnv: env, signal }, args, nodeArgs = []) {
  return runProgram(process.execPath, [...nodeArgs, packagePath('dist/cli.js'), ...args], { env, signal });
}

export function editsOf(count) {
  return Array.from({ length: count }, (_, index) => ({ path: generatedPath(index) }));
}

/**
 * A whole `run` with a stream for each edit. A stream runs its `first` commands, adds a new line to `path`
 * and verifies it. Throws unless every stream was verified and its line is in the project.
 */
export async function runEdits(bench, project, edits, { concurrency, watchMemory, args = [] } = {}) {
  const line = randomUUID();
  const streams = edits.map(({ path, first = [], ...settings }, index) => [
    `edit-${index}`,
    {
      owns: [path],
      commands: [...first, `echo ${line} >> ${path}`],
      verify: [`grep -q ${line} ${path}`],
      ...settings,
    },
  ]);
  const manifest = `${project.root}.json`;
  writeFileSync(manifest, JSON.stringify(manifestFor(project, Object.fromEntries(streams), concurrency)));
  const { ms, pid, stdout, stderr } = await runCli(
    bench,
    ['-C', project.root, 'run', manifest, '--json', ...args],
    watchMemory ? ['--require', packagePath('bench/report-peak-memory.cjs')] : [],
  );

  const summary = JSON.parse(stdout);
  const read = (path) => readFileSync(join(project.root, path), 'utf8');
  for (const [index, { path }] of edits.entries()) {
    const { status, attempts, filesChanged, verify } = summary.streams[`edit-${index}`];
    deepEqual([status, attempts, filesChanged], ['complete', 1, [path]]);
    equal(verify[0]?.exitCode, 0, `${path} was not verified.`);
    ok(read(path).endsWith(`${line}\n`), `${path} did not land.`);
  }
  const peakKilobytes = Number(stderr.match(new RegExp(`^${pid} VmHWM:\\s*(\\d+)`, 'm'))?.[1]);
  return {
    ms,
    peakMegabytes: (peakKilobytes * 1024) / 1e6,
    record: (path) => read(`.orchex/runs/${summary.runId}/${path}`),
    events: () =>
      read(`.orchex/runs/${summary.runId}/events.jsonl`)
        .trim()
        .split('\n')
        .map((text) => JSON.parse(text)),
  };
}
