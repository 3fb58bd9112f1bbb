// The layer that lets the agent use what somebody else's image installed under /root or its user's home.
import { noticesTo, type StepContext } from '../../core/events.js';
import { digestOf } from '../../core/files.js';
import { printableLine } from '../../core/text.js';
import type { OpenedHomes } from '../../protocol/calls.js';
import { someOf } from '../../protocol/wording.js';
import type { BlobSource } from '../../workspace/blob-store.js';
import type { Layer, Limits, SandboxProvider } from '../provider.js';
import type { Sandbox } from '../sandbox.js';
import type { Image } from './images/image.js';

const GIB = 1024 ** 3;
/** Streams share the layer, so no stream's limits apply. A change of owner copies a file, hence the large disk. */
const LIMITS: Limits = { cpus: 1, memoryBytes: 2 * GIB, pids: 512, diskBytes: 100 * GIB };
const NO_FILES: BlobSource = {
  open() {
    throw new Error('This sandbox has no project files.');
  },
};

/** `tooling` with the image's home folders handed over, and with the variables of its profile. */
export async function homeLayer(
  provider: Pick<SandboxProvider, 'cachedLayer' | 'open'>,
  tooling: Layer,
  { user, runtime }: Pick<Image, 'user'> & Pick<Limits, 'runtime'>,
  context: StepContext,
): Promise<Layer> {
  const { signal } = context;
  function start(): Promise<Sandbox> {
    return provider.open({
      layer: tooling,
      tree: tooling.tree,
      source: NO_FILES,
      role: 'setup',
      owns: [],
      scratch: [],
      limits: { ...LIMITS, runtime },
      env: {},
      signal,
    });
  }
  async function fill({ link }: Sandbox): Promise<OpenedHomes['env']> {
    const { env, closed, isComplete } = (await link.call('open-homes', user)).result;
    await link.call('seal');
    if (closed.length > 0)
      noticesTo(context)(
        `These files of the image may hold logins, and stay closed to commands: ${printableLine(someOf(closed, 10))}`,
      );
    if (!isComplete)
      noticesTo(
        context,
        'warning',
      )(
        "The image's shell profile did not run to its end, so tools may be missing from the PATH. Set that with ENV in the image.",
      );
    return env;
  }
  const { id, notes: env } = await provider.cachedLayer(
    digestOf('home', tooling.id, user),
    { start, fill },
    signal,
  );
  return { ...tooling, id, env };
}
