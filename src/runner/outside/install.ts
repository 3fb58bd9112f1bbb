// A program for a setup sandbox: `install.mjs NAME VERSION` unpacks an agent from the npm registry. It needs neither
// npm nor tar, which an image may lack, and runs none of the package's scripts.
import { createHash } from 'node:crypto';
import { chmodSync, existsSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { createGunzip } from 'node:zlib';
import { extract } from 'tar-fs';
import { CONTAINER } from '../../protocol/container-layout.js';
import { messageOf } from '../../protocol/error-details.js';
import { type AgentName, OUTSIDE_AGENTS } from '../../protocol/outside-agents/catalog.js';

const PUBLIC_REGISTRY = 'https://registry.npmjs.org/';

interface Packument {
  versions?: Record<string, { dist: { tarball: string; integrity?: string } } | undefined>;
}

async function install(agent: AgentName, wanted: string): Promise<void> {
  const isMusl = existsSync('/lib') && readdirSync('/lib').some((file) => file.startsWith('ld-musl-'));
  const { name, version, program } = OUTSIDE_AGENTS[agent].release(wanted, { arch: process.arch, isMusl });
  const registry = registryOf(name);
  const listing = await get(registry + name.replace('/', '%2f'), 'application/vnd.npm.install-v1+json');
  const dist = ((await listing.json()) as Packument).versions?.[version]?.dist;
  if (!dist) throw new Error(`The registry has no version ${version} of ${name}.`);

  const folder = join(CONTAINER.outsideAgent, 'package');
  const hash = createHash('sha512');
  const { body } = await get(dist.tarball.replace(PUBLIC_REGISTRY, registry), '*/*');
  await pipeline(
    Readable.fromWeb(body!).map((chunk: Uint8Array) => (hash.update(chunk), chunk)),
    createGunzip(),
    extract(folder, { strip: 1, readable: true, map: (header) => ({ ...header, uid: 0, gid: 0 }) }),
  );
  if (!dist.integrity?.split(/\s+/).includes(`sha512-${hash.digest('base64')}`))
    throw new Error(`${name}@${version} does not have the SHA-512 that the registry lists for it.`);
  if (!existsSync(join(folder, program))) throw new Error(`${name}@${version} does not hold ${program}.`);
  chmodSync(join(folder, program), 0o755);
  symlinkSync(join(folder, program), join(CONTAINER.outsideAgent, 'program'));
}

/** As npm would choose it from the settings that every setup sandbox has. It ends in a slash. */
function registryOf(name: string): string {
  const lines = readFileSync(process.env.NPM_CONFIG_USERCONFIG!, 'utf8').split('\n');
  const setting = (key: string): string | undefined =>
    lines.findLast((line) => line.startsWith(`${key}=`))?.slice(key.length + 1);
  const url =
    setting(`${name.split('/')[0]}:registry`) ?? process.env.npm_config_registry ?? setting('registry');
  return (url ?? PUBLIC_REGISTRY).replace(/\/?$/, '/');
}

async function get(url: string, accept: string): Promise<Response> {
  const response = await fetch(url, { headers: { accept } });
  if (!response.ok) throw new Error(`${url} answered with the status ${response.status}.`);
  return response;
}

await install(process.argv[2] as AgentName, process.argv[3]!).catch((error: Error) => {
  console.error(error.message, error.cause ? messageOf(error.cause) : '');
  process.exit(1);
});
