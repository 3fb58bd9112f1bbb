import { describe, expect, test } from 'vitest';
import { manifestProject } from '../support/cli.js';
import { relayIgnoring } from '../support/engine-relay.js';
import { busyboxImage, testEngine } from '../support/test-images.js';

const engine = await testEngine();
const image = await busyboxImage(engine);
const PROOFS = ['ownership', 'capabilities', 'network', 'memory', 'cpu', 'pids', 'time', 'file size', 'disk'];

async function doctor(manifest, env = {}) {
  using project = manifestProject({ streams: { a: { commands: ['true'] } }, ...manifest });
  const { exitCode, stdout } = await project.cli(['doctor', '--json'], { env });
  const { checks } = JSON.parse(stdout);
  const named = (status) => checks.filter((check) => check.status === status).map(({ name }) => name);
  expect(checks.filter(({ status, remedy }) => status !== 'ok' && !remedy)).toEqual([]);
  expect(project.exists('.orchex')).toBe(false);
  return { exitCode, stdout, ok: named('ok'), failed: named('failed') };
}

describe.concurrent('doctor', () => {
  test("proves every protection in the manifest's image", async () => {
    const { exitCode, stdout, ok } = await doctor({
      sandbox: { image, services: { db: { command: 'postgres' } } },
    });
    expect([exitCode, ok], stdout).toEqual([
      0,
      expect.arrayContaining(['node', 'engine', 'image', ...PROOFS, 'services']),
    ]);
    expect(stdout).toContain(image);
  });

  test('notices an engine that silently ignores settings, and a service that cannot start', async () => {
    using relay = await relayIgnoring(engine.host, ['CapDrop']);
    const { exitCode, stdout, failed } = await doctor(
      { sandbox: { image, services: { db: { image } } } },
      { DOCKER_HOST: relay.host },
    );
    expect([exitCode, failed], stdout).toEqual([3, ['capabilities', 'services']]);
    expect(stdout).toContain('The service db did not start: its image has no ENTRYPOINT');
  });

  test('names the limits that an engine silently drops', async () => {
    using relay = await relayIgnoring(engine.host, [
      'Memory',
      'MemorySwap',
      'NanoCpus',
      'PidsLimit',
      'Ulimits',
    ]);
    const { exitCode, stdout, failed } = await doctor({ sandbox: { image } }, { DOCKER_HOST: relay.host });
    expect([exitCode, failed], stdout).toEqual([3, ['sandbox']]);
    expect(stdout).toMatch(/cannot enforce these limits: memory, (swap, )?cpu, pids, file size/);
  });

  test('names a missing runtime and a missing key', async () => {
    const streams = { a: { owns: ['a.txt'], plan: 'Write a.txt.' } };
    const { exitCode, stdout, failed } = await doctor({ sandbox: { image, runtime: 'absent' }, streams });
    expect([exitCode, failed], stdout).toEqual([3, ['key', 'sandbox']]);
    expect(stdout).toMatch(/ANTHROPIC_API_KEY[^]*sandbox\.runtime/);
  });
});
