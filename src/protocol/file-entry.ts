/** As in git, the executable bit is the only permission that travels with a file. */
export type FileType = 'file' | 'executable' | 'symlink';

export interface FileEntry {
  type: FileType;
  size: number;
  /** SHA-256, in hex, of the content or of a link's target. */
  hash: string;
  /** In a tree that sandboxes start from: when it was last changed, in seconds. Artifacts do not have it. */
  mtime?: number;
}

/** `null` means that the path holds no file. */
export interface Change {
  path: string;
  before: FileEntry | null;
  after: FileEntry | null;
}

/** What a stream created, edited and deleted, sorted by path. */
export type Artifact = readonly Change[];

export function sameEntry(a: FileEntry | null | undefined, b: FileEntry | null | undefined): boolean {
  return a?.hash === b?.hash && a?.type === b?.type;
}
