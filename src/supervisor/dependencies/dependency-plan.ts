import { isDeepStrictEqual } from 'node:util';
import type { Tree } from '../../workspace/tree.js';

export interface DependencyPlan {
  /** All that `install` sees of the project: what defines the dependencies, and no source. */
  files: Map<string, Buffer>;
  install: string[];
  /** Commands that need the whole project. */
  finish: string[];
  /** What the project's checks need built first. */
  build: string[];
  /** By a workspace package's folder, the folders of the packages that depend on it. */
  dependents: Map<string, string[]>;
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
  return {
    files: new Map(),
    install: [],
    finish: [],
    build: [],
    dependents: new Map(),
    env: {},
    pathPrefix: [],
    warnings: [],
  };
}

/** An install prints this where it cannot follow the lockfile. */
export const LOCK_OUT_OF_STEP = 'The lockfile is out of step with the package files.';

export function sameInstall(a: DependencyPlan | undefined, b: DependencyPlan | undefined): boolean {
  const inputs = (plan: DependencyPlan | undefined): unknown =>
    plan && [plan.files, plan.install, plan.env, plan.pathPrefix];
  return isDeepStrictEqual(inputs(a), inputs(b));
}
