import { equal } from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { cacheDirectory } from '../src/core/directories.ts';
import { runProgram } from './run-program.mjs';
import { timed } from './sampling.mjs';

export const SANDCASTLE_VERSION = '0.13.0';

/** Installs Sandcastle outside the project, and gives it our image with the entry point and home that it needs. */
export async function openSandcastle(bench) {
  const dist = await install(join(cacheDirectory(bench.env), `bench-sandcastle-${SANDCASTLE_VERSION}`));
  const load = (path) => import(pathToFileURL(join(dist, path)).href);
  const [{ createSandbox }, { docker }] = await Promise.all([load('index.js'), load('sandboxes/docker.js')]);
  const imageName = `orchex-sandbox/bench-peer:${process.pid}`;
  const user = `${process.getuid()}:${process.getgid()}`;
  await runProgram('docker', ['build', '--network', 'none', '--force-rm', '--tag', imageName, '-'], {
    input: `FROM ${bench.image.reference}
RUN mkdir -p /home/agent && chown ${user} /home/agent
USER ${user}
ENTRYPOINT ["sleep", "infinity"]`,
  });

  async function open({ root, ignored }) {
    const sandbox = await createSandbox({
      cwd: root,
      branch: `bench-${randomUUID()}`,
      sandbox: docker({ imageName, network: 'none' }),
      copyToWorktree: ignored,
    });
    return {
      async exec(command) {
        const { exitCode, stdout, stderr } = await sandbox.exec(command);
        equal(exitCode, 0, `Sandcastle's \`${command}\` failed: ${stderr}`);
        return stdout;
      },
      async [Symbol.asyncDispose]() {
        // Its own shutdown waits 10 s for a container that is still there.
        await bench.docker('rm', '--force', sandbox.sandboxId);
        await sandbox.close();
      },
    };
  }

  /** The time until `count` new sandboxes, started at once, have each run a command. Shutdown is left out. */
  async function timeStart(project, count = 1) {
    const opened = [];
    async function start() {
      const sandbox = await open(project);
      opened.push(sandbox);
      await sandbox.exec(project.firstCommand);
    }
    const { ms, value } = await timed(() => Promise.allSettled(Array.from({ length: count }, start)));
    for (const sandbox of opened) await sandbox[Symbol.asyncDispose]();
    const failed = value.find(({ status }) => status === 'rejected');
    if (failed) throw failed.reason;
    return ms;
  }

  return { open, timeStart, removeImage: () => bench.docker('rmi', imageName) };
}

async function install(folder) {
  const dist = join(folder, 'node_modules/@ai-hero/sandcastle/dist');
  if (existsSync(join(folder, 'package-lock.json')) && existsSync(dist)) return dist;
  mkdirSync(folder, { recursive: true });
  const flags = ['--prefix', folder, '--ignore-scripts', '--no-audit', '--no-fund'];
  await runProgram('npm', ['install', ...flags, `@ai-hero/sandcastle@${SANDCASTLE_VERSION}`], {
    cwd: folder,
  });
  return dist;
}
