import { realpath } from 'node:fs/promises';
import { basename, dirname, join, relative, resolve } from 'node:path';
import type { AgentEnvironment } from '../agent/environment.js';
import { CommandError } from './tool.js';

export interface Location {
  absolute: string;
  /** Relative to the workspace, which is `.`; absolute for a place outside it. */
  path: string;
  inside: boolean;
  owned: boolean;
}

/** Where a path leads once links are followed. It need not exist. With `keepLink`, a final link is itself meant. */
export async function locate(
  path: string,
  { root, ownership }: Pick<AgentEnvironment, 'root' | 'ownership'>,
  { keepLink = false } = {},
): Promise<Location> {
  if (path.includes('\0')) throw new CommandError('A path cannot hold a NUL character.', 'BAD_PATH');
  const named = resolve(root, path);
  const absolute = keepLink
    ? join(await followLinks(dirname(named)), basename(named))
    : await followLinks(named);
  const fromRoot = relative(await followLinks(root), absolute);
  const inside = fromRoot !== '..' && !fromRoot.startsWith('../');
  return {
    absolute,
    path: inside ? fromRoot || '.' : absolute,
    inside,
    owned: inside && fromRoot !== '' && ownership.owns(fromRoot),
  };
}

async function followLinks(path: string): Promise<string> {
  return realpath(path).catch(async () => join(await followLinks(dirname(path)), basename(path)));
}
