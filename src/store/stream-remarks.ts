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
      paths.length > 0 ? `${title}: ${someOf(paths, 8)}` : [],
    ),
    ...notes,
  ];
}
