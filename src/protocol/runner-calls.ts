import type { GraphPosition } from './agent.js';
import type { CommandOptions } from './command.js';
import type { FileEntry, FileType } from './file-entry.js';
import type { IgnoreRules } from './ignore-rules.js';
import type { Message, ToolSpec } from './model.js';

export const FILE_CHUNK_BYTES = 1024 * 1024;
/** In one model call. */
export const MAX_TOOLS = 256;
/** Where a sandbox finds its proxy and the model gateway, on its own loopback. */
export const PROXY_PORT = 3128;
export const GATEWAY_PORT = 3129;

/** The first call. Nothing untrusted runs before it has answered. */
export interface InitParams {
  /** `setup` runs as root and may write everywhere; `stream` runs as the agent. */
  role: 'stream' | 'setup';
  env: Record<string, string>;
  pathPrefix: string[];
  /** Added to whatever the image or the manifest sets. */
  nodeOptions?: string;
  network: boolean;
  gateway?: boolean;
  /** An engine can add files but not remove them, so these arrive as the agent's and the runner removes them. */
  remove: { files: string[]; folders: string[] };
  /** The project files whose edits and deletions count as changes. */
  watched: string[];
  /** Existing files that commands may rewrite, though they never land. */
  scratch: string[];
  owns: string[];
  /** The patterns of `owns` that name git-ignored paths outright. Other new ignored files are discarded. */
  ownsIgnored: string[];
  ignoreRules: IgnoreRules[];
  /** A project file that the stream does not own, to prove the ownership rule on. */
  unownedSample?: string;
}

export interface ExecParams extends Omit<CommandOptions, 'stdin'> {
  command: string;
}

export interface WriteParams {
  path: string;
  type: FileType;
  append: boolean;
}

/** A library caller's access to one file. The reply is the system's error code, if it fails. */
export interface FileCall {
  action: 'read' | 'write' | 'delete';
  path: string;
  offset: number;
}

export interface ChangesResult {
  written: [path: string, entry: FileEntry][];
  deleted: string[];
  /** Owned paths that hold something other than a file or a link. */
  special: string[];
  /** The search stopped at the limit, and the lists are empty. */
  tooMany?: true;
}

/** Only what the broker has not seen: `messages` follow the first `keep` messages of the last call and its reply. */
export interface ModelCallParams {
  system?: string;
  tools?: ToolSpec[];
  keep: number;
  graph?: GraphPosition;
  messages: Message[];
}
