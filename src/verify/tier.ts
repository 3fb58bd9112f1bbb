import type { Tier } from '../core/events.js';
import type { Change, FileEntry } from '../protocol/file-entry.js';
import { readBlob, SMALL_FILE_BYTES } from '../workspace/blob-store.js';
import { countChangedLines } from '../workspace/patch.js';
import { isTestFile } from './checks/project.js';
import { exportedInterface, SyntaxParser } from './syntax/syntax-parser.js';
import type { ProposedChange } from './verification.js';

const QUICK_LINES = 5;
const VERY_LARGE = { lines: 1000, files: 30 };

type InterfaceReader = (path: string, entry: FileEntry) => Promise<Map<string, string> | undefined>;

/** How much checking a change calls for. */
export async function tierOf({ artifact, source }: Omit<ProposedChange, 'base'>): Promise<Tier> {
  if (artifact.length === 0) return 'quick';
  if (artifact.length > VERY_LARGE.files) return 'complex';
  const { added, removed } = await countChangedLines(artifact, source);
  const lines = added + removed;
  if (lines > VERY_LARGE.lines) return 'complex';

  using parser = new SyntaxParser();
  const interfaceOf: InterfaceReader = async (path, entry) =>
    entry.type === 'symlink' || entry.size > SMALL_FILE_BYTES
      ? undefined
      : exportedInterface(path, await readBlob(source, entry), parser);
  for (const change of artifact) if (await changesInterface(change, interfaceOf)) return 'complex';
  // A binary or huge file has no counted lines, and its change cannot be called small.
  const isSmall = artifact.length === 1 && lines > 0 && lines <= QUICK_LINES;
  if (!isSmall) return 'standard';
  const { path, before, after } = artifact[0]!;
  const addsOrRemovesModule = !after || (!before && (await interfaceOf(path, after))?.size);
  return addsOrRemovesModule ? 'standard' : 'quick';
}

/** New files and tests do not count, since no other code depends on their exports. */
async function changesInterface(
  { path, before, after }: Change,
  interfaceOf: InterfaceReader,
): Promise<boolean> {
  if (!before || isTestFile(path)) return false;
  const old = await interfaceOf(path, before);
  if (!old) return false;
  const now = (after && (await interfaceOf(path, after))) ?? new Map<string, string>();
  return old.size !== now.size || [...old].some(([name, signature]) => now.get(name) !== signature);
}
