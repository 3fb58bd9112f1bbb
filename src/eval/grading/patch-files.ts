/** One file of a patch. A new file has no `from`, and a deleted one no `to`. */
export interface PatchFile {
  from?: string;
  to?: string;
  addedLines: string[];
}

const ESCAPES: Record<string, string> = { a: '\x07', b: '\b', t: '\t', n: '\n', v: '\v', f: '\f', r: '\r' };

/** Lists the files of a git or plain unified diff. It never throws, since predictions can be any text. */
export function patchFiles(patch: string): PatchFile[] {
  const files: PatchFile[] = [];
  let file: PatchFile = { addedLines: [] };
  let inGitHeader = false;
  // The lines left in the current hunk. Without the count, a removed line `-- x` would look like a file header.
  let oldLines = 0;
  let newLines = 0;
  for (const line of patch.split(/\r?\n/)) {
    if ((oldLines > 0 || newLines > 0) && /^(?:[ +\\-]|$)/.test(line)) {
      if (line.startsWith('+')) file.addedLines.push(line.slice(1));
      if (!/^[+\\]/.test(line)) oldLines--;
      if (!/^[-\\]/.test(line)) newLines--;
      continue;
    }
    const hunk = /^@@ -\d+(?:,(\d+))? \+\d+(?:,(\d+))? @@/.exec(line);
    oldLines = hunk ? Number(hunk[1] ?? 1) : 0;
    newLines = hunk ? Number(hunk[2] ?? 1) : 0;
    if (hunk) inGitHeader = false;
    else if (line.startsWith('diff --git ')) {
      const path = unchangedPath(line.slice('diff --git '.length));
      files.push((file = { from: path, to: path, addedLines: [] }));
      inGitHeader = true;
    } else {
      if (line.startsWith('--- ') && !inGitHeader) files.push((file = { addedLines: [] }));
      readHeader(line, file);
    }
  }
  return files;
}

/** Every path that the files have before or after the patch. */
export function patchedPaths(files: PatchFile[]): string[] {
  return [...new Set(files.flatMap(({ from, to }) => [from, to]))].filter((path) => path !== undefined);
}

function readHeader(line: string, file: PatchFile): void {
  const [, side, moved] = /^(?:rename|copy) (from|to) (.+)$/.exec(line) ?? [];
  if (moved) file[side === 'from' ? 'from' : 'to'] = unquoted(moved);
  else if (line.startsWith('new file mode ')) file.from = undefined;
  else if (line.startsWith('deleted file mode ')) file.to = undefined;
  else if (line.startsWith('--- ')) file.from = headerPath(line.slice(4));
  else if (line.startsWith('+++ ')) file.to = headerPath(line.slice(4));
}

/** Paths may hold spaces, so `a/path b/path` is split in the middle. For a moved file, later lines correct the result. */
function unchangedPath(pair: string): string | undefined {
  return headerPath(pair.slice(0, Math.floor(pair.length / 2)));
}

function headerPath(text: string): string | undefined {
  const path = unquoted(text.split('\t', 1)[0] ?? '');
  return path === '/dev/null' ? undefined : path.slice(path.indexOf('/') + 1);
}

/** Git writes an unusual path as a C string, with bytes in octal. */
function unquoted(text: string): string {
  if (!text.startsWith('"') || !text.endsWith('"')) return text;
  const bytes = Buffer.from(text.slice(1, -1))
    .toString('latin1')
    .replace(/\\([0-7]{3}|.)/g, (_, code: string) =>
      code.length === 3 ? String.fromCharCode(parseInt(code, 8)) : (ESCAPES[code] ?? code),
    );
  return Buffer.from(bytes, 'latin1').toString();
}
