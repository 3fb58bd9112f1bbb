import { equal } from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseManifest } from '../src/manifest/loader.ts';
import { manifestFor } from './our-run.mjs';
import { timed } from './sampling.mjs';

/** Opens a sandbox as a run does, from looking at the project's files onwards. */
export async function openOurSandbox(bench, project) {
  const { host, request } = await prepare(bench, project);
  const { sandbox } = await host.openSandbox(request, { signal: bench.signal, emit() {} });
  const container = bench.host.engine.docker.getContainer(sandbox.id);
  return {
    id: container.id,
    async exec(command) {
      const { exitCode, stdout, stderr } = await sandbox.exec(command);
      equal(exitCode, 0, `\`${command}\` failed: ${stderr}`);
      return stdout.toString();
    },
    read: async (path) => (await sandbox.link.call('read', { path, offset: 0 })).body.toString(),
    async [Symbol.asyncDispose]() {
      sandbox[Symbol.dispose]();
      // Its removal must not slow the next sample down.
      while (await container.inspect().catch(() => false)) await sleep(20);
    },
  };
}

export async function timeOurStart(bench, project) {
  const opening = await timed(() => openOurSandbox(bench, project));
  await using sandbox = opening.value;
  return opening.ms + (await timed(() => sandbox.exec(project.firstCommand))).ms;
}

async function prepare(bench, project) {
  const { root, owned } = project;
  const input = manifestFor(project, { only: { owns: [owned], commands: ['true'] } });
  const [stream] = (await parseManifest(input, { root })).manifest.streams;
  const host = await bench.hostFor(project);
  const snapshot = (await host.takeSnapshots([stream], console.error))(stream);
  return { host, request: { stream, snapshot, tree: snapshot.tree } };
}
