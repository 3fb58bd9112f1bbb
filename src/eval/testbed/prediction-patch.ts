import { isUtf8 } from 'node:buffer';
import type { Artifact, Change } from '../../protocol/file-entry.js';
import { type BlobSource, readBlob, SMALL_FILE_BYTES } from '../../workspace/blob-store.js';
import { binaryHunk, renderPatch } from '../../workspace/patch.js';

const SCRATCH_SCRIPT =
  /^(?:(?:repro(?:duce|duction)?|debug|scratch|te?mp)(?:[_\d-][^/]*)?(?:\.\w+)?|(?:test|check|verify)_[^/]*\.(?:py|[cm]?js|sh))$/i;
const LEFT_BY_TOOLS = /\.(?:orig|rej|bak)$|~$|(?:^|\/)nohup\.out$/;

/** The artifact as a patch for `git apply`, without the new scratch files that the rest does not mention. */
export async function predictionPatch(
  artifact: Artifact,
  source: BlobSource,
): Promise<{ patch: string; scratch: string[] }> {
  const scratch = new Set(
    artifact.filter(({ path, before }) => !before && (SCRATCH_SCRIPT.test(path) || LEFT_BY_TOOLS.test(path))),
  );
  const parts = new Map<Change, string>();
  const pending = artifact.filter((change) => !scratch.has(change));
  for (const change of pending) {
    const part = await textOf(change, source);
    parts.set(change, part);
    if (scratch.size === 0 || (change.after?.size ?? 0) > SMALL_FILE_BYTES) continue;
    const added = part
      .split('\n')
      .filter((line) => /^\+(?!\+\+ )/.test(line))
      .join('\n');
    for (const candidate of scratch)
      if (mentions(added, candidate.path) && scratch.delete(candidate)) pending.push(candidate);
  }
  return {
    patch: artifact.map((change) => parts.get(change) ?? '').join(''),
    scratch: Array.from(scratch, ({ path }) => path),
  };
}

/** Whether the text names the file, or imports it as a module. */
function mentions(text: string, path: string): boolean {
  if (text.includes(path.slice(path.lastIndexOf('/') + 1))) return true;
  const module = /^([\w-]+)\.(?:py|[cm]?[jt]s)$/.exec(path)?.[1];
  return module !== undefined && new RegExp(`(?:\\b(?:import|from) +\\.*|\\./)${module}\\b`).test(text);
}

/** A prediction is a JSON string, which cannot carry other encodings. So such a file travels as a binary one. */
async function textOf(change: Change, source: BlobSource): Promise<string> {
  const part = await renderPatch([change], source);
  if (isUtf8(part)) return part.toString();
  const hunks = [change.after, change.before].map(async (entry) =>
    binaryHunk(entry ? await readBlob(source, entry) : Buffer.alloc(0)),
  );
  const header = part.subarray(0, part.indexOf('\n--- ') + 1).toString();
  return `${header}GIT binary patch\n${(await Promise.all(hunks)).join('')}`;
}
