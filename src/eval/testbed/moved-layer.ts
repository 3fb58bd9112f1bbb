import { StreamError } from '../../errors.js';
import { digestOf } from '../../json-file.js';
import { AGENT_ID, CONTAINER } from '../../protocol/container-layout.js';
import { Container } from '../../sandbox/container/container.js';
import type { ContainerLimits } from '../../sandbox/container/container-config.js';
import type { Layer } from '../../sandbox/layers/layer.js';
import type { SandboxHost } from '../../sandbox/sandbox-host.js';
import { printable } from '../../terminal-text.js';
import { IDLE } from './grading-container.js';
import { TESTBED } from './testbed.js';

export const TRACKED_LIST = '/orchex/tracked';
const MOVE_TIMEOUT_MS = 1_800_000;

// The modes are those that sealing would give, which spares it a second copy of every file.
// Times are kept, so that build outputs stay newer than their sources. The link keeps an editable install working.
// Toolchains are often installed in root's home folder.
const MOVE = `exec 2>&1; set -e
git -c safe.directory='*' -C ${TESTBED} ls-files -z >${TRACKED_LIST}
find ${TESTBED}/ -name .git -prune -exec rm -rf {} +
cp -RP --preserve=timestamps ${TESTBED}/. ${CONTAINER.workspace}
rm -rf ${TESTBED}
chown -hR 0:${AGENT_ID} ${CONTAINER.workspace}/.
chmod -R u+rw,go=rX ${CONTAINER.workspace}
find ${CONTAINER.workspace} -type d -exec chmod 1775 {} +
chown ${AGENT_ID} ${CONTAINER.workspace}/.git; chmod 0775 ${CONTAINER.workspace}/.git
ln -s ${CONTAINER.workspace} ${TESTBED}
[ ! -d /root ] || chmod go+rx /root`;

/** Moves /testbed to the workspace, without its history. Files of any owner may be there, so this needs root's capabilities. */
export async function movedLayer(
  host: SandboxHost,
  parent: Layer,
  limits: ContainerLimits,
  signal: AbortSignal,
): Promise<Layer> {
  const key = digestOf('moved testbed', parent.image, MOVE);
  const { image } = await host.layers.obtain(
    key,
    async () => {
      await using container = await Container.start(host.engine, {
        image: parent.image,
        user: 'root',
        command: IDLE,
        limits,
        unconfined: { network: 'none', openFiles: 4096 },
      });
      let output = '';
      const keep = (chunk: Buffer): void => void (output = (output + chunk.toString()).slice(-2000));
      const command = ['timeout', String(MOVE_TIMEOUT_MS / 1000), '/bin/sh', '-c', MOVE];
      if ((await container.exec(command, { env: {}, signal }, keep)) !== 0)
        throw new StreamError(
          'environment',
          `The instance's image has no usable git checkout at ${TESTBED}. Use one that is laid out like the official ones.\n${printable(output)}`,
        );
      return await host.layers.save(key, container, null);
    },
    signal,
  );
  return { ...parent, image };
}
