import type { Tree } from '../../workspace/tree.js';

export interface DependencyPlan {
  /** All that `install` sees of the project: what defines the dependencies, and no source. */
  files: Map<string, Buffer>;
  install: string[];
  /** Commands that need the whole project. */
  finish: string[];
  /** For every later container. */
  env: Record<string, string>;
  pathPrefix: string[];
  warnings: string[];
}

export interface ProjectFiles {
  tree: Tree;
  read(path: string): Promise<Buffer>;
}

export function emptyPlan(): DependencyPlan {
  return { files: new Map(), install: [], finish: [], env: {}, pathPrefix: [], warnings: [] };
}
