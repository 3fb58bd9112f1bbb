import type { Logger } from 'pino';
import { EXIT } from '../../errors.js';

/** The first signal drains. A second exits at once, and the jobs that were running are taken up again. */
export function untilStopped(log: Logger): Promise<void> {
  let isDraining = false;
  return new Promise((resolve) => {
    for (const name of ['SIGTERM', 'SIGINT']) {
      process.on(name, () => {
        if (isDraining) process.exit(EXIT.interrupted);
        isDraining = true;
        log.info('draining');
        resolve();
      });
    }
  });
}
