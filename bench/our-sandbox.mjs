import { equal } from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { takeSnapshots } from '../src/attempt/snapshots.ts';
import { WorkspaceBuilder } from '../src/environment/builder.ts';
import { openSandbox } from '../src/environment/sandboxes.ts';
import { parseManifest } from '../src/manifest/loader.ts';
import { ProjectStore } from '../src/store/project.ts';
import { manifestFor } from './our-run.mjs';
import { timed } from './sampling.mjs';

/** Opens a sandbox as a run does, from looking at the project's files onwards. */
export async function openOurSandbox(bench, project) {
  const { services, stream, workspace, context } = await prepare(bench, project, bench.signal);
  const sandbox = await openSandbox(services, stream, 'work', workspace, context);
  const container = bench.host.engine.docker.getContainer(sandbox.container.id);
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

export async function removeSnapshotLayer(bench, project) {
  if (!existsSync(new ProjectStore(project.root).state)) return;
  const { layer } = (await prepare(bench, project, new AbortController().signal)).workspace;
  // A small project has no layer of its own.
  if (layer.tree.size > 0) await bench.host.engine.docker.getImage(layer.image).remove();
}

async function prepare({ host, env }, project, signal) {
  const { root, owned } = project;
  const input = manifestFor(project, { only: { owns: [owned], commands: ['true'] } });
  const [stream] = (await parseManifest(input, { root })).manifest.streams;
  const store = new ProjectStore(root);
  store.create();
  const snapshot = (await takeSnapshots(store, [stream], console.error))(stream);
  const services = { host, root, env, blobs: store.blobs };
  const context = { signal, emit() {}, checkpoint() {} };
  const attempt = { id: stream.id, stream, snapshot, tree: snapshot.tree, dependencies: [] };
  const { work } = await new WorkspaceBuilder(services).build(attempt, context);
  return { services, stream, workspace: work, context };
}
