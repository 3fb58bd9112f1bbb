import { execFileSync } from 'node:child_process';
import { packagePath } from '../../src/core/directories.js';
import { connectEngine } from '../../src/sandbox/docker/engine/connect.js';
import { ensureRuntime } from '../../src/sandbox/docker/images/node-runtime.js';
import { resolveImage } from '../../src/sandbox/docker/layers.js';
import { testEnv } from './test-images.js';

/** Without an engine this throws, and no container test runs. The engine stays up for the next run. */
export default async function setup(): Promise<void> {
  execFileSync(process.execPath, [packagePath('scripts/build.mjs')], {
    cwd: packagePath(),
    stdio: 'inherit',
  });

  Object.assign(process.env, testEnv());
  const options = {
    env: process.env,
    root: packagePath(),
    onProgress: (message: string) => console.error(message),
  };
  const engine = await connectEngine(options);
  await ensureRuntime(engine, await resolveImage(engine, {}, options), options);
  // A test that changes HOME or the state directory must not start an engine of its own.
  if (engine.isLocal) process.env.DOCKER_HOST = engine.host;
}
