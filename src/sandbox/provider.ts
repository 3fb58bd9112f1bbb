import type { GitParams } from '../protocol/calls.js';
import type { Tree } from '../workspace/tree.js';
import type { Runtime } from './docker/images/node-runtime.js';

/** An image that sandboxes start from. */
export interface Layer {
  image: string;
  /** The id of the user's image at the bottom. */
  baseImage: string;
  node: Runtime;
  /** The project files in its workspace. */
  tree: Tree;
  /** What the installed dependencies add to every command's environment. */
  env: Record<string, string>;
  pathPrefix: string[];
  /** What its sandboxes' `.git` has beside the files. */
  git?: GitParams;
}
