// Lands or recovers in a process of its own, which can be stopped at its Nth call that changes the disk.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { BlobStore } from '../../../src/workspace/blob-store.js';
import { land, recoverLandings } from '../../../src/workspace/landing.js';

const { root, artifact, blobDirectory, journalDirectory, stopAt, failWith } = JSON.parse(process.argv[2]);
const CALLS = ['mkdir', 'writeFile', 'rename', 'link', 'symlink', 'chmod', 'unlink', 'rmdir', 'rm'];
let calls = 0;
for (const [owner, name] of [...CALLS.map((call) => [fs, `${call}Sync`]), [fs.promises, 'open']]) {
  const original = owner[name];
  owner[name] = (...args) => {
    if (++calls !== stopAt) return original(...args);
    if (!failWith) process.kill(process.pid, 'SIGKILL');
    throw Object.assign(new Error(failWith), { code: failWith });
  };
}
syncBuiltinESMExports();

const options = {
  blobs: new BlobStore(blobDirectory),
  journalDirectory,
  permissionsFile: `${journalDirectory}.json`,
  id: 'stream',
};
const error = await (artifact ? land(root, artifact, options) : recoverLandings(root, options)).then(
  () => undefined,
  (failure) => failure.message,
);
console.log(JSON.stringify({ calls, error }));
