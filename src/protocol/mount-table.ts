export interface Mount {
  /** The folder or file that is mounted, by its path within its own file system. */
  source: string;
  path: string;
  type: string;
}

/** Reads the text of /proc/self/mountinfo. */
export function parseMounts(text: string): Mount[] {
  return Array.from(text.matchAll(/^\S+ \S+ \S+ (\S+) (\S+) .*?- (\S+)/gm), ([, source, path, type]) => ({
    source: unescapePath(source!),
    path: unescapePath(path!),
    type: type!,
  }));
}

function unescapePath(text: string): string {
  return text.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(Number.parseInt(octal, 8)));
}
