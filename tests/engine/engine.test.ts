import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { createServer as createTlsServer } from 'node:tls';
import { expect, test, vi } from 'vitest';
import { connectEngine } from '../../src/sandbox/docker/engine/connect.js';
import { labels } from '../../src/sandbox/docker/engine/engine.js';
import {
  privateEngineLayout,
  privateEngineObstacle,
  runningDaemons,
  startPrivateEngine,
  stopPrivateEngine,
} from '../../src/sandbox/docker/engine/private-engine.js';
import { ensureRuntime } from '../../src/sandbox/docker/images/node-runtime.js';
import { resolveImage } from '../../src/sandbox/docker/layers.js';
import { tempProject } from '../support/temp-project.js';
import { busyboxImage, testEngine } from '../support/test-images.js';

const engine = await testEngine();
const socketPath = engine.host.replace('unix://', '');
const quiet = { env: {}, root: '/', onProgress() {} };
const connectWith = (env) => connectEngine({ ...quiet, env });
const busyboxOn = async (target) => resolveImage(target, { image: await busyboxImage(target) }, quiet);

/** Makes a loopback server a way to the real engine. */
async function forward(server, event) {
  server.on(event, (client) => {
    const upstream = connect(socketPath).on('error', () => client.destroy());
    client.on('error', () => upstream.destroy());
    client.pipe(upstream).pipe(client);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { host: `tcp://127.0.0.1:${server.address().port}`, [Symbol.dispose]: () => server.close() };
}

test("over TCP it is the same engine, and the process's own DOCKER_HOST is not read", async () => {
  using tcp = await forward(createServer(), 'connection');
  vi.stubEnv('DOCKER_HOST', 'not an address');
  try {
    expect(await connectWith({ DOCKER_HOST: tcp.host })).toMatchObject({ id: engine.id, isLocal: false });
    expect(await connectWith({ DOCKER_HOST: engine.host })).toMatchObject({ id: engine.id, isLocal: true });
  } finally {
    vi.unstubAllEnvs();
  }
});

test('over TLS both sides are verified', async () => {
  using certs = tempProject();
  const request =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -subj /CN=test';
  execFileSync('openssl', [...request.split(' '), '-addext', 'subjectAltName=IP:127.0.0.1'], {
    cwd: certs.root,
    stdio: 'pipe',
  });
  const [key, cert] = [certs.read('key.pem'), certs.read('cert.pem')];
  using tls = await forward(createTlsServer({ key, cert, ca: cert, requestCert: true }), 'secureConnection');
  const env = { DOCKER_HOST: tls.host, DOCKER_TLS_VERIFY: '1', DOCKER_CERT_PATH: certs.root };

  await expect(connectWith(env)).rejects.toThrow(/self-signed certificate/);
  certs.write('ca.pem', cert);
  expect((await connectWith(env)).id).toBe(engine.id);
});

test("ssh:// goes through the user's ssh, and shows its complaint", async () => {
  using bin = tempProject({
    ssh: `#!${process.execPath}
      require('fs').writeFileSync(__dirname + '/args', process.argv.slice(2).join(' '));
      if (process.env.REFUSE) { console.error('Host key verification failed.'); process.exit(255); }
      process.stdin.pipe(require('net').connect(${JSON.stringify(socketPath)})).on('close', () => process.exit()).pipe(process.stdout);`,
  });
  chmodSync(bin.path('ssh'), 0o755);
  const env = { DOCKER_HOST: 'ssh://me@localhost:2222', PATH: bin.root };

  expect((await connectWith(env)).id).toBe(engine.id);
  expect(bin.read('args')).toContain('-l me -p 2222 -- localhost docker system dial-stdio');
  await expect(connectWith({ ...env, REFUSE: '1' })).rejects.toThrow('Host key verification failed');
});

test('a private engine starts once, holds no key, recovers from a kill, and stops', async () => {
  using state = tempProject();
  const env = {
    ...process.env,
    ORCHEX_STATE_DIR: state.path('long-name-'.repeat(12)),
    ANTHROPIC_API_KEY: 'hunter2',
  };
  const messages = [];
  const start = () => startPrivateEngine({ env, onProgress: (message) => messages.push(message) });
  const obstacle = privateEngineObstacle(env);
  if (obstacle) {
    // Without root, or beside the machine's own Docker, refusing is the right behaviour.
    await expect(start()).rejects.toThrow(obstacle);
    return;
  }
  const { pidFile } = privateEngineLayout(env);
  try {
    const [first, second] = await Promise.all([start(), start()]);
    expect(second).toMatchObject({ id: first.id, isPrivate: true });
    expect(first.id).not.toBe(engine.id);
    expect(messages).toEqual([expect.stringContaining('Starting'), expect.stringContaining('engine stop')]);
    const pid = Number(readFileSync(pidFile, 'utf8'));
    expect(readFileSync(`/proc/${pid}/environ`, 'utf8')).not.toContain('hunter2');

    const image = await busyboxOn(first);
    const [one, other] = await Promise.all([
      ensureRuntime(first, image, quiet),
      ensureRuntime(first, image, quiet),
    ]);
    expect(other).toEqual(one);
    // A process that was killed while it filled the volume leaves just this.
    await first.docker.getVolume(`${one.volume}-ready`).remove();
    await first.docker.createVolume({ Name: 'orchex-runtime-old-0-0', Labels: labels('runtime') });
    const refilled = await ensureRuntime(first, image, quiet);
    expect(refilled.volume).not.toBe(one.volume);
    await expect(first.docker.getVolume('orchex-runtime-old-0-0').inspect()).rejects.toMatchObject({
      statusCode: 404,
    });

    process.kill(pid, 'SIGKILL');
    await expect
      .poll(() => runningDaemons().map((daemon) => daemon.pid), { timeout: 30_000 })
      .not.toContain(pid);
    writeFileSync(pidFile, String(process.pid));
    const restarted = await start();
    expect(restarted.id).toBe(first.id);
    expect(await ensureRuntime(restarted, image, quiet)).toEqual(refilled);
    expect(await stopPrivateEngine(env)).toBe(true);
    expect(await stopPrivateEngine(env)).toBe(false);
    expect(readFileSync('/proc/self/mounts', 'utf8').includes(state.root)).toBe(false);

    writeFileSync(`${privateEngineLayout(env).home}/daemon.json`, '{"no-such-option":1}');
    await expect(start()).rejects.toThrow(/did not start[^]*no-such-option/);
  } finally {
    await stopPrivateEngine(env);
  }
});

test('Podman is recognised, keeps its identity, and runs our Node', async () => {
  using state = tempProject();
  const host = `unix://${state.path('podman.sock')}`;
  const storage = [
    '--root',
    state.path('root'),
    '--runroot',
    state.path('run'),
    '--tmpdir',
    state.path('tmp'),
    '--storage-driver',
    'vfs',
  ];
  const settings = ['--cgroup-manager', 'cgroupfs', '--events-backend', 'file', '--runtime', 'runc'];
  const service = spawn('podman', [...storage, ...settings, 'system', 'service', '--time', '60', host], {
    stdio: 'ignore',
  });
  const exited = once(service, 'exit');
  try {
    await expect.poll(() => existsSync(state.path('podman.sock')), { timeout: 60_000 }).toBe(true);
    const podman = await connectWith({ DOCKER_HOST: host });
    expect(podman).toMatchObject({ flavour: 'podman', architecture: engine.architecture });
    expect((await connectWith({ DOCKER_HOST: host })).id).toBe(podman.id);

    const image = await busyboxOn(podman);
    const offline = {
      ...quiet,
      env: { ORCHEX_IMAGE_SOURCE: 'debian' },
      onProgress: (message) => expect(message).toMatch(/^Preparing/),
    };
    const runtime = await ensureRuntime(podman, image, offline);
    expect(await ensureRuntime(podman, image, offline)).toEqual(runtime);

    state.write('Dockerfile', `FROM ${image.reference}\nENV BUILT=yes`);
    const built = await resolveImage(podman, { dockerfile: 'Dockerfile' }, { ...quiet, root: state.root });
    expect(built.env).toContain('BUILT=yes');
  } finally {
    service.kill();
    await exited;
  }
});
