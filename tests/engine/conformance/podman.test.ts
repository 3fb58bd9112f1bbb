import { startPodman } from '../../support/podman.js';
import { conformance } from './conformance.js';

conformance(
  'Podman',
  async (onEnd) => {
    const podman = await startPodman();
    onEnd(() => podman[Symbol.asyncDispose]());
    return podman;
  },
  { isShort: true },
);
