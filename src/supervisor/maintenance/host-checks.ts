import { statfsSync } from 'node:fs';
import { openModels } from '../../broker/models/open-models.js';
import { OrchexError } from '../../errors.js';
import { type Manifest, usesGateway, usesModel } from '../../manifest/manifest.js';
import { findProgram } from '../../sandbox/engine/find-program.js';
import { gatewayModels, modelsOf } from '../preflight.js';
import { type Check, checkOf, sizeText } from './check.js';

const MIN_FREE_BYTES = 2 * 1024 ** 3;

export function checkNode(version: string): Check {
  const [major = 0, minor = 0] = version.split('.').map(Number);
  return checkOf(
    'node',
    major > 20 || (major === 20 && minor >= 19),
    version,
    'Install Node 20.19 or later.',
  );
}

export function checkGit(env: Record<string, string>): Check {
  const path = findProgram('git', env);
  const remedy = 'Install git, to snapshot a repository as git sees it and to apply patches.';
  return checkOf('git', path !== undefined, path ?? 'not on the PATH', remedy, 'warning');
}

export function checkFreeDisk(folder: string): Check {
  const { bavail, bsize } = statfsSync(folder);
  const detail = `${sizeText(bavail * bsize)} in ${folder}`;
  const remedy = `Make ${sizeText(MIN_FREE_BYTES)} free. Try: orchex-sandbox clean`;
  return checkOf('free disk', bavail * bsize >= MIN_FREE_BYTES, detail, remedy, 'warning');
}

/** Looks for the keys and calls nothing. A missing one is a failure only if the manifest needs it. */
export function checkKey(env: Record<string, string>, manifest: Manifest | undefined): Check {
  const models = openModels({ env });
  const callers = manifest?.streams.filter(usesModel) ?? [];
  try {
    const needed = callers.flatMap((stream) => [
      ...modelsOf(models, stream),
      ...(usesGateway(stream) ? gatewayModels(models) : []),
    ]);
    const ids = needed.length > 0 ? needed : [models.resolve({})];
    for (const id of ids) models.checkAccess(id);
    const providers = [...new Set(ids.map(({ provider }) => provider))].join(', ');
    return { name: 'key', status: 'ok', detail: `set for ${providers}, and not tried` };
  } catch (error) {
    if (!(error instanceof OrchexError)) throw error;
    const status = callers.length > 0 ? 'failed' : 'warning';
    return { name: 'key', status, detail: 'a stream that calls a model cannot run', remedy: error.message };
  }
}
