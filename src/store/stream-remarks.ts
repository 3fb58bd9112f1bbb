import { ignoredBy } from '../protocol/ignore-rules.js';
import { someOf } from '../protocol/wording.js';
import type { StreamSummary } from './run-summary.js';

/** What a stream's status alone would hide, a line each. The closing summary and the reports show the same. */
export function remarksOf({
  refusedWrites,
  discarded,
  newFiles,
  notes = [],
}: Pick<StreamSummary, 'refusedWrites' | 'discarded' | 'newFiles' | 'notes'>): string[] {
  // Nobody expects a tool's cache to land.
  const isCache = ignoredBy([]);
  const lists = {
    'Refused writes': refusedWrites,
    Discarded: discarded.filter((path) => !isCache(path, false)),
    'Made by setup, and not landing': newFiles?.setup ?? [],
    'Made during verify, and not landing': newFiles?.verify ?? [],
  };
  return [
    ...Object.entries(lists).flatMap(([title, paths]) =>
      paths.length > 0 ? `${title}: ${someOf(byFolder(paths), 8)}` : [],
    ),
    ...notes,
  ];
}

/** A build's many files would otherwise crowd out the one that matters. */
function byFolder(paths: string[]): string[] {
  const groups = new Map<string, string[]>();
  for (const path of paths) {
    const folder = path.slice(0, path.lastIndexOf('/') + 1) || path;
    groups.set(folder, [...(groups.get(folder) ?? []), path]);
  }
  return [...groups]
    .sort(([, a], [, b]) => a.length - b.length)
    .flatMap(([folder, files]) => (files.length > 3 ? `${folder} (${files.length} files)` : files));
}
