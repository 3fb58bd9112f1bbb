// A program that starts when a supervisor is killed. It recovers that supervisor's unfinished landing at once.
import { existsSync, readdirSync } from 'node:fs';
import { recoverLandings } from '../workspace/landing.js';
import { lockProject, ProjectStore } from './project.js';

const store = new ProjectStore(process.argv[2]!);
if (existsSync(store.journals) && readdirSync(store.journals).length > 0) {
  using _lock = await lockProject(store, { isBrief: true });
  await recoverLandings(store.root, { blobs: store.blobs, journalDirectory: store.journals });
}
