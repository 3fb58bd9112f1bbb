// The program that removes a killed supervisor's containers. Its argument is that supervisor's identity.
import { setTimeout as sleep } from 'node:timers/promises';
import { findEngine } from './engine/connect.js';
import { sweepContainers } from './orphans.js';

const { engine } = await findEngine(process.env);
// The later passes catch a container whose creation was still under way.
for (const wait of engine ? [0, 400, 3000] : []) {
  await sleep(wait);
  await sweepContainers(engine!, (owner) => owner === process.argv[2]);
}
