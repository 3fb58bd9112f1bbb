import { readdirSync, readFileSync } from 'node:fs';
import { dirname, posix } from 'node:path';
import { EnvironmentError } from '../../errors.js';
import { digestOf } from '../../json-file.js';
import { packagePath } from '../../package-root.js';
import { AGENT_ID, CONTAINER } from '../../protocol/container-layout.js';
import { printableLine } from '../../terminal-text.js';
import { hashOf } from '../../workspace/blob-store.js';
import { type ArchiveEntry, archiveOf, contentEntry, folderEntry } from '../archive.js';
import { Container } from '../container/container.js';
import type { Engine } from '../engine/connect-engine.js';
import type { Image } from '../images/resolve-image.js';
import type { Runtime } from '../images/runtime-volume.js';
import type { Layer } from './layer.js';
import type { LayerCache } from './layer-cache.js';

const GIT_CONFIG = `[safe]
\tdirectory = *
[user]
\tname = agent
\temail = agent@sandbox.invalid
`;

// Git's settings are the system's too, for programs that run it with another home folder.
// Many tools fail for a uid that has no name. Where an image lacks these files, Podman makes them for root alone.
const ADD_USER = `echo 'agent:x:${AGENT_ID}:${AGENT_ID}::${CONTAINER.home}:/bin/sh' >> /etc/passwd
echo 'agent:x:${AGENT_ID}:' >> /etc/group; { echo; cat ${CONTAINER.home}/.gitconfig; } >> /etc/gitconfig
chmod a+r /etc/passwd /etc/group /etc/gitconfig; echo ready; read line`;

/** The image plus what every sandbox needs: the runner, the agent's user and an empty workspace. */
export async function toolingLayer(
  engine: Engine,
  cache: LayerCache,
  image: Image,
  node: Runtime,
  signal?: AbortSignal,
): Promise<Layer> {
  const entries = toolingEntries();
  const key = digestOf(
    'tooling',
    image.id,
    ADD_USER,
    entries.map((entry) => [entry, entry.content && hashOf(entry.content() as Buffer)]),
  );
  const layer = await cache.obtain(
    key,
    async () => {
      await refuseVolumes(engine, image);
      const extras = readdirSync(packagePath('dist', 'extras')).map((name) =>
        contentEntry(`${CONTAINER.extras}/${name}`, readFileSync(packagePath('dist', 'extras', name))),
      );
      const spec = { image: image.id, node, user: 'root' as const, command: ['/bin/sh', '-c', ADD_USER] };
      await using container = await Container.start(
        engine,
        spec,
        archiveOf([...entries, folderEntry(CONTAINER.extras, 'root'), ...extras]),
      );
      if (!(await container.reportsReady())) {
        throw new EnvironmentError(
          `The image ${image.reference} cannot run /bin/sh. Use one that has a shell.\n${container.io.stderrTail()}`,
        );
      }
      return await cache.save(key, container, null);
    },
    signal,
  );
  return { image: layer.image, baseImage: image.id, node, tree: new Map(), env: {}, pathPrefix: [] };
}

/** A volume is in no layer, so the files that belong there would be missing or unprotected. */
async function refuseVolumes(engine: Engine, image: Image): Promise<void> {
  const { Config } = await engine.docker.getImage(image.id).inspect();
  const volume = Object.keys(Config?.Volumes ?? {}).find((path) =>
    [CONTAINER.workspace, '/orchex'].some((folder) => posix.join('/', path, '/').startsWith(`${folder}/`)),
  );
  if (volume === undefined) return;
  throw new EnvironmentError(
    `The image ${image.reference} declares a VOLUME at ${printableLine(volume)}, where files cannot be protected. Use an image without it.`,
  );
}

export function runnerEntry(): ArchiveEntry {
  return contentEntry(CONTAINER.runner, readFileSync(packagePath('dist', 'runner.cjs')));
}

function toolingEntries(): ArchiveEntry[] {
  const { workspace } = CONTAINER;
  return [
    folderEntry('/orchex', 'root'),
    runnerEntry(),
    folderEntry(CONTAINER.home, 'agent'),
    contentEntry(`${CONTAINER.home}/.gitconfig`, GIT_CONFIG, 0o664, AGENT_ID),
    folderEntry(dirname(CONTAINER.canary), 'shared'),
    contentEntry(CONTAINER.canary, 'canary\n'),
    { path: '/tmp', type: 'directory', mode: 0o1777, uid: 0 },
    // Unpacking a file over it removes whatever the image has there, which would pass for the project's.
    contentEntry(workspace, ''),
    folderEntry(workspace, 'shared'),
    folderEntry(`${workspace}/.git`, 'agent'),
  ];
}
