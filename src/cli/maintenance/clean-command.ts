import { EXIT } from '../../errors.js';
import { count } from '../../protocol/wording.js';
import { sizeText } from '../../supervisor/maintenance/check.js';
import { clean, type CleanReport } from '../../supervisor/maintenance/clean.js';
import type { CommonFlags } from '../common-flags.js';
import { printResult } from '../output.js';

interface CleanFlags extends CommonFlags {
  dryRun?: boolean;
  all?: boolean;
}

export async function cleanCommand({ root, json, dryRun = false, all = false }: CleanFlags): Promise<number> {
  const report = await clean({ root, env: process.env, dryRun, all });
  printResult(json, report, describe(report));
  return report.skipped.length > 0 ? EXIT.environment : EXIT.complete;
}

function describe({ dryRun, freedBytes, removed, skipped }: CleanReport): string[] {
  const kinds = [...new Set(removed.map(({ kind }) => kind))].flatMap((kind) => {
    const items = removed.filter((item) => item.kind === kind);
    const bytes = items.reduce((sum, item) => sum + item.bytes, 0);
    const names = dryRun && kind !== 'blob' ? items.map(({ name }) => `  ${name}`) : [];
    return [`${count(items.length, kind)}${bytes ? `, ${sizeText(bytes)}` : ''}`, ...names];
  });
  const total = `${dryRun ? 'Would free' : 'Freed'} ${sizeText(freedBytes)}.`;
  return [
    ...kinds,
    ...skipped.map((part) => `Skipped. ${part}`),
    removed.length > 0 ? total : 'Nothing to remove.',
  ];
}
