import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { execa } from 'execa';
import { createEgress } from '../../../../src/broker/egress/egress.js';
import { readHostRegistries } from '../../../../src/broker/egress/registries.js';
import { Channel } from '../../../../src/protocol/channel.js';
import { startProxy } from '../../../../src/runner/proxy.js';
import { tempProject } from '../../../support/temp-project.js';

/** A runner's proxy joined to a broker, and a shell with the environment that a container gets. */
export async function proxiedSandbox({ allow = [], hostEnv = {}, openRegistries = false, files = {} } = {}) {
  const folder = tempProject(files);
  const [up, down] = [new PassThrough(), new PassThrough()];
  const [runner, broker] = [new Channel(down, up), new Channel(up, down)];
  const events = [];
  const registries = await readHostRegistries(folder.root, { HOME: folder.path('home'), ...hostEnv });
  const egress = createEgress({
    allow,
    registries,
    openRegistries,
    onConnection: (event) => events.push(event),
  });
  egress.serve(broker);
  const { port } = await startProxy(runner, 0);

  const here = (text) => text.replaceAll('/orchex/', `${folder.root}/`).replace(/(?<=[:=])3128\b/g, port);
  for (const { path, content } of egress.files)
    folder.write(path.replace(/^\/(orchex\/)?/, ''), path.endsWith('.jks') ? content : here(String(content)));
  const env = Object.fromEntries(Object.entries(egress.env).map(([name, value]) => [name, here(value)]));
  const options = { cwd: folder.root, extendEnv: false, reject: false, stdin: 'ignore', all: true };
  return {
    port,
    events,
    folder,
    runner,
    broker,
    sh: (command) =>
      execa('sh', ['-c', command], {
        ...options,
        env: { PATH: process.env.PATH, HOME: folder.path('home'), ...env },
      }),
    [Symbol.dispose]() {
      for (const channel of [runner, broker]) channel.close(new Error('the test ended'));
      folder[Symbol.dispose]();
    },
  };
}

export async function listening(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  return { port, host: `host.docker.internal:${port}`, [Symbol.dispose]: () => void server.close() };
}
