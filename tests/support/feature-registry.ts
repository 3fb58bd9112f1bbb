import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { pack } from 'tar-stream';

export const digestOf = (content) => `sha256:${createHash('sha256').update(content).digest('hex')}`;

/** A feature as a tar archive. `more` holds the headers of further entries. */
export function featureArchive(definition = {}, script = 'true', more = []) {
  const tar = pack();
  tar.entry({ name: './', type: 'directory' });
  tar.entry({ name: './devcontainer-feature.json' }, JSON.stringify(definition));
  tar.entry({ name: './install.sh' }, `#!/bin/sh\n${script}\n`);
  for (const header of more) tar.entry(header, '');
  tar.finalize();
  return buffer(tar);
}

/** Starts `server` on loopback. `rule` is what `sandbox.network.allow` needs for it. */
export async function onLoopback(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  return {
    host: `127.0.0.1:${port}`,
    rule: `host.docker.internal:${port}`,
    [Symbol.dispose]: () => server.close().closeAllConnections(),
  };
}

/** An OCI registry that, like the public ones, wants a token and redirects to another host for a blob. */
export async function featureRegistry({ login } = {}) {
  const content = new Map();
  const requests = [];
  const send = (response, body) => (body ? response.end(body) : response.writeHead(404).end());
  const storage = await onLoopback(
    createServer(({ url, headers }, response) => {
      requests.push(`storage ${headers.authorization}`);
      send(response, content.get(url.slice(1)));
    }),
  );
  const registry = await onLoopback(
    createServer(({ url, headers }, response) => {
      requests.push(url);
      if (url.startsWith('/token')) {
        const isKnown = !login || headers.authorization === `Basic ${btoa(login)}`;
        return isKnown ? response.end('{"token": "granted"}') : response.writeHead(401).end();
      }
      const challenge = `Bearer realm="http://${headers.host}/token",service="test"`;
      if (headers.authorization !== 'Bearer granted')
        return response.writeHead(401, { 'www-authenticate': challenge }).end();
      const [, name, kind, version] = /^\/v2\/(.*)\/(manifests|blobs)\/(.*)$/.exec(url);
      if (kind === 'manifests') return send(response, content.get(`${name}:${version}`));
      response.writeHead(307, { location: `http://${storage.host}/${version}` }).end();
    }),
  );
  return {
    host: registry.host,
    allow: [registry.rule, storage.rule],
    content,
    requests,
    /** Publishes the archive as version 1. `integrity` is what a lockfile would hold. */
    publish(name, archive, mediaType = 'application/vnd.devcontainers.layer.v1+tar') {
      const manifest = JSON.stringify({ layers: [{ mediaType, digest: digestOf(archive) }] });
      content.set(digestOf(archive), archive);
      for (const version of ['1', digestOf(manifest)]) content.set(`features/${name}:${version}`, manifest);
      return { reference: `${registry.host}/features/${name}:1`, integrity: digestOf(manifest) };
    },
    [Symbol.dispose]() {
      registry[Symbol.dispose]();
      storage[Symbol.dispose]();
    },
  };
}
