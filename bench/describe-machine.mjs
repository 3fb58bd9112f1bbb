import { readFileSync } from 'node:fs';
import { arch, availableParallelism, cpus, release, totalmem, type } from 'node:os';
import { packagePath } from '../src/core/directories.ts';
import { SANDCASTLE_VERSION } from './open-sandcastle.mjs';

export async function describeMachine({ engineName, image, docker }) {
  const { version } = JSON.parse(readFileSync(packagePath('package.json'), 'utf8'));
  const client = (await docker('--version')).stdout.trim();
  return {
    Hardware: `${availableParallelism()} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GB`,
    System: `${type()} ${release()}, ${arch()}`,
    'Main engine': `${engineName}; client: ${client}`,
    Image: image.reference,
    Versions: `orchex-sandbox ${version}, Sandcastle ${SANDCASTLE_VERSION}, Node ${process.versions.node}`,
  };
}
