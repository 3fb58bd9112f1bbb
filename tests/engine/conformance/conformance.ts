import { afterAll, beforeAll, describe } from 'vitest';
import { defaultImageReference } from '../../../src/sandbox/docker/images/default-image.js';
import { ensureImage, followProgress } from '../../../src/sandbox/docker/images/image.js';
import { DockerProvider } from '../../../src/sandbox/docker/provider.js';
import { busyboxImage, testEngine, testEnv } from '../../support/test-images.js';
import { cliChecks } from './cli-checks.js';
import { commandChecks } from './command-checks.js';
import { fileChecks } from './file-checks.js';
import { layerChecks, loadedLayerChecks } from './layer-checks.js';
import { limitChecks } from './limit-checks.js';
import { serviceChecks } from './service-checks.js';
import { openTarget } from './target.js';
import { verifyChecks } from './verify-checks.js';

/** Copied where it is missing, not built: Podman would give the build a bridge, and so change this machine's network. */
async function defaultImage(engine) {
  const reference = defaultImageReference();
  await ensureImage(engine, reference, { env: testEnv(), onProgress() {} }, async () => {
    const archive = await (await testEngine()).docker.getImage(reference).get();
    await followProgress(await engine.docker.loadImage(archive));
  });
  return reference;
}

const IMAGES = [
  ['busybox', busyboxImage],
  ['the default image', defaultImage],
];

/** What must hold on every engine, with every image. `start` gives the engine's address. */
export function conformance(engineName, start, { runtime, isShort = false } = {}) {
  const cleanUps = [];
  let host;
  beforeAll(async () => {
    const { host: DOCKER_HOST } = await start((cleanUp) => cleanUps.unshift(cleanUp));
    host = await DockerProvider.connect({ ...testEnv(), DOCKER_HOST }, () => {});
    cleanUps.unshift(() => host[Symbol.asyncDispose]());
  });
  afterAll(async () => {
    for (const cleanUp of cleanUps) await cleanUp();
  });

  describe.for(IMAGES)(`${engineName} with %s`, ([imageName, provideImage]) => {
    const target = {};
    beforeAll(async () => {
      Object.assign(target, await openTarget(host, await provideImage(host.engine), runtime));
      return () => target.close();
    });
    fileChecks(target);
    commandChecks(target);
    verifyChecks(target);
    limitChecks(target);
    cliChecks(target);
    // The image plays no part in these.
    if (imageName !== 'busybox') return;
    layerChecks(target);
    // These take a minute on each engine.
    if (!isShort) loadedLayerChecks(target);
    serviceChecks(target);
  });
}
