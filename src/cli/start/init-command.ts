import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { existingManifest } from '../../authoring/existing-manifest.js';
import { starterManifest } from '../../authoring/starter-manifest.js';
import { EXIT, UsageError } from '../../errors.js';
import type { CommonFlags } from '../common-flags.js';
import { printResult } from '../output.js';
import { writeNewFile } from './write-new-file.js';

const FILE = 'orchex.yaml';

export function initCommand({ root, json, force }: CommonFlags & { force?: boolean }): number {
  const remedy = `Give --force to write a new ${FILE} all the same.`;
  // A new orchex.yaml would be chosen over a manifest by another name.
  const existing = force ? undefined : existingManifest(root);
  if (existing) throw new UsageError(`${existing} exists already. ${remedy}`);
  const { yaml, ...found } = starterManifest(root);
  if (force) rmSync(join(root, FILE), { force: true });
  writeNewFile(join(root, FILE), yaml, remedy);
  const summary = [
    `Wrote ${FILE}${found.language ? ` for a ${found.language} project` : ''}.`,
    found.testCommand ? `Tests: ${found.testCommand}` : 'Found no test command. Add yours under "verify".',
    'Next: orchex-sandbox run',
  ];
  printResult(json, { file: FILE, ...found }, summary);
  return EXIT.complete;
}
