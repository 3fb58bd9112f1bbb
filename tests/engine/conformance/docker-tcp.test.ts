import { engineRelay } from '../../support/engine-relay.js';
import { testEngine } from '../../support/test-images.js';
import { conformance } from './conformance.js';

conformance(
  'Docker over TCP',
  async (onEnd) => {
    const relay = await engineRelay((await testEngine()).host);
    onEnd(relay.cut);
    return relay;
  },
  { isShort: true },
);
