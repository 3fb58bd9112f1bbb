import { isUtf8 } from 'node:buffer';
import type { Artifact, Change } from '../../protocol/file-entry.js';
import { type BlobSource, readBlob, SMALL_FILE_BYTES } from '../../workspace/blob-store.js';
import { binaryHunk, renderPatch } from '../../workspace/patch.js';
import type { Tree } from '../../workspace/tree.js';

const SCRATCH_WORDS =
  'repro(?:duce|duction|ducer)?|debug|scratch|te?mp|test|tests|check|verify|validate|fix|fixes|patch|apply|demo|try|' +
  'investigate|analy[sz]e|explore|inspect|trace|minimal|simple|quick|final|comprehensive|issue|bug|edge_cases?';
/** A script or a note at the top of the project, whose name starts or ends with such a word. */
const SCRATCH_AT_TOP = new RegExp(
  String.raw`^(?:(?:${SCRATCH_WORDS})(?:[_\d-][^/]*)?|[^/]*[_-](?:fix|test|tests|repro|debug|demo|summary))` +
    String.raw`\.(?:py|[cm]?[jt]s|sh|rb|php|md|txt|log|out)$|^[^/]+\.(?:patch|diff)$|^(?:repro|debug|scratch|te?mp)\w*$`,
  'i',
);
/** A folder at the top that only an experiment would make. */
const SCRATCH_FOLDER = /^(?:repro\w*|debug_\w+|scratch\w*|te?mp(?:_\w+)?|test_\w+)\//;
const LEFT_BY_TOOLS = /\.(?:orig|rej|bak\d*|backup\d*|sw[op])$|~$|(?:^|\/)nohup\.out$/;
/** What is added to a file's name to keep a copy of it. */
const COPY_MARK =
  /[._-](?:backup|bak|old|orig|original|copy|save|saved|tmp|temp|new|fixed)\d*(?=(?:\.\w+)?$)/i;

interface Surroundings {
  /** The project before the change. */
  tree: Tree;
  problemStatement: string;
}

/** The artifact as a patch for `git apply`, without the new scratch files that neither the issue nor the rest mentions. */
export async function predictionPatch(
  artifact: Artifact,
  source: BlobSource,
  { tree, problemStatement }: Surroundings,
): Promise<{ patch: string; scratch: string[] }> {
  const deleted = new Set(artifact.filter(({ after }) => !after).map(({ path }) => path));
  const topFolders = new Set(Array.from(tree.keys(), (path) => path.slice(0, path.indexOf('/') + 1)));
  function isScratch({ path, before }: Change): boolean {
    if (before) return false;
    const original = path.replace(COPY_MARK, '');
    if (LEFT_BY_TOOLS.test(path) || (tree.has(original) && !deleted.has(original))) return true;
    const folder = SCRATCH_FOLDER.exec(path)?.[0];
    return (folder ? !topFolders.has(folder) : SCRATCH_AT_TOP.test(path)) && !problemStatement.includes(path);
  }
  const scratch = new Set(artifact.filter(isScratch));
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
  const name = path.slice(path.lastIndexOf('/') + 1);
  if (text.includes(name)) return true;
  const module = /^([\w-]+)\.(?:py|[cm]?[jt]s|rs|rb)$/.exec(name)?.[1];
  return (
    module !== undefined && new RegExp(`(?:\\b(?:import|from|mod) +(?:[\\w.]*\\.)?|/)${module}\\b`).test(text)
  );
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
