import { digestOf } from '../core/files.js';
import type { Services } from '../environment/sandboxes.js';
import type { SandboxSettings } from '../manifest/manifest.js';
import type { Layer } from '../sandbox/provider.js';
import type { Attempt } from './executor.js';

/** Work that ends sooner than this gains nothing from a container that starts beside it. */
const PAUSE_MS = 300;

const layerKey = ({
  image,
  dockerfile,
  dependencies,
  hide,
  include,
  visibility,
  history,
}: SandboxSettings): string => digestOf(image, dockerfile, dependencies, hide, include, visibility, history);

/** While a stream works, starts the containers of the streams that wait for it and will use the same layer. */
export function startFollowers(
  { host }: Services,
  { stream, followers = [] }: Attempt,
  layer: Layer | undefined,
): Disposable {
  const timer = setTimeout(() => {
    for (const { id, sandbox, setup } of followers) {
      if (layer && setup.length === 0 && layerKey(sandbox) === layerKey(stream.sandbox))
        host.spares.start(id, { image: layer.image, node: layer.node, user: 'agent', limits: sandbox });
    }
  }, PAUSE_MS);
  return { [Symbol.dispose]: () => clearTimeout(timer) };
}
