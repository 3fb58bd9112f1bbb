import { randomBytes, randomUUID } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { FILE_CHUNK_BYTES } from '../../../src/protocol/calls.js';
import { AGENT_ID, CONTAINER } from '../../../src/protocol/container-layout.js';
import { BlobStore } from '../../../src/workspace/blob-store.js';
import { tempProject } from '../../support/temp-project.js';
import { MIB, sh } from './target.js';

const FORBIDDEN = [
  'echo new > src/other.txt',
  'echo new >> top.txt',
  'echo new > link',
  'sed -i s/old/new/ src/other.txt',
  'echo new > /tmp/new && mv -f /tmp/new src/other.txt',
  'rm -f src/other.txt',
  'rm -f link',
  'chmod 666 src/other.txt',
  'chmod 777 src',
  'mv src/other.txt src/mine/',
  'mv src moved',
  `echo new >> ${CONTAINER.runner}`,
  'touch /orchex/runtime/new',
];

async function expectProtected(sandbox) {
  for (const command of FORBIDDEN) {
    const { stderr } = await sh(sandbox, command);
    expect(stderr, command).toMatch(/Permission denied|not permitted|Read-only/);
  }
  expect((await sh(sandbox, 'cat top.txt src/other.txt link; ./run.sh')).stdout).toBe('old\nold\nold\nran\n');
}

export function fileChecks(target) {
  /** What a setup command leaves, saved as a layer. */
  async function layerAfter(command, { seal }) {
    using setup = await target.open({ role: 'setup' });
    expect(await sh(setup, command)).toMatchObject({ exitCode: 0, stderr: '' });
    await setup.stopProcesses();
    if (seal) await setup.link.call('seal');
    const saved = { repo: 'orchex-sandbox/test-layer', tag: randomUUID() };
    const { Id: image } = await target.engine.docker.getContainer(setup.id).commit(saved);
    return {
      layer: { ...target.layer, id: image, tree: target.tree },
      // Its sandboxes are removed in the background, and hold the image until then.
      [Symbol.asyncDispose]: () =>
        vi.waitFor(() => target.engine.docker.getImage(image).remove(), { timeout: 60_000, interval: 200 }),
    };
  }

  test('what is not owned cannot be written, replaced, deleted, chmodded or moved', () =>
    expectProtected(target.sandbox));

  test('owned files, folders and globs take every change, and other new files are discarded', async () => {
    const script = `set -e
      echo more >> src/own.txt; sed -i s/old/new/ src/own.txt
      echo replaced > src/tmp; mv src/tmp src/a.gen; echo made > src/b.gen
      rm src/gone.txt; rm -r src/mine/deep; echo made > src/new.txt; chmod +x src/new.txt
      ln -s ../own.txt src/mine/link; mkdir dist; echo stray > dist/stray.txt
      cat src/own.txt src/a.gen`;
    expect(await target.sh(script)).toMatchObject({ stdout: 'new\nmore\nreplaced\n', stderr: '' });

    const changes = await target.sandbox.files.changes();
    expect(Object.fromEntries(changes.map(({ path, after }) => [path, after?.type ?? 'deleted']))).toEqual({
      'src/a.gen': 'file',
      'src/b.gen': 'file',
      'src/gone.txt': 'deleted',
      'src/mine/deep/a.txt': 'deleted',
      'src/mine/link': 'symlink',
      'src/new.txt': 'executable',
      'src/own.txt': 'file',
    });
    expect(await target.sandbox.files.discarded()).toEqual([expect.stringMatching(/^dist\//)]);
  });

  test('empty, binary and 50 MiB files, odd names and newlines go in and come out exact', async () => {
    const contents = {
      empty: '',
      binary: Buffer.from(Array.from({ length: 256 }, (_, byte) => byte)),
      large: randomBytes(50 * MIB),
      'no/such/parent/with space.txt': 'a\r\nb\n\n\rc',
    };
    const written = [];
    for (const [name, content] of Object.entries(contents))
      written.push({ path: `out/${name}`, before: null, after: await target.entryOf(content) });
    await target.sandbox.files.apply(written, {
      open: ({ hash, size }) =>
        size === 0
          ? Buffer.alloc(0)
          : createReadStream(target.blobs.pathOf(hash), { highWaterMark: FILE_CHUNK_BYTES }),
    });

    using folder = tempProject();
    const store = new BlobStore(folder.root);
    const found = (await target.sandbox.files.changes()).filter(({ path }) => path.startsWith('out/'));
    await target.sandbox.files.download(found, store);

    expect(new Set(found)).toEqual(new Set(written));
    for (const { after } of written) expect(store.sizeOf(after.hash)).toBe(after.size);
    await target.sh('rm -r out');
  });

  test("after setup its own files are the agent's, and the source is protected whatever setup did to it", async () => {
    const install = `mkdir -m 700 deps; echo lib > deps/lib; ln top.txt deps/link
      chmod 666 top.txt; chmod 777 src; chown ${AGENT_ID} src src/other.txt`;
    await using saved = await layerAfter(install, { seal: true });
    using sandbox = await target.open({ layer: saved.layer });

    const script =
      'cat deps/lib; echo new | tee deps/link deps/lib > src/own.txt; cat deps/lib src/own.txt; rm -r deps';
    expect(await sh(sandbox, script)).toMatchObject({ stdout: 'lib\nnew\nnew\n', stderr: '' });
    await expectProtected(sandbox);
  });

  test('start-up stops where a forbidden write succeeds', async () => {
    await using saved = await layerAfter('chmod 666 top.txt', { seal: false });
    await expect(target.open({ layer: saved.layer })).rejects.toThrow(
      /protection does not hold, so nothing was run: a forbidden write to top\.txt succeeded/,
    );
  });
}
