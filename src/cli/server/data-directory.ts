import { join, resolve } from 'node:path';
import { stateDirectory } from '../../user-directories.js';
import type { CommonFlags } from '../common-flags.js';

export interface DataFlags extends CommonFlags {
  data?: string;
}

export function dataDirectory({ data }: DataFlags, role: 'server' | 'worker'): string {
  return data ? resolve(data) : join(stateDirectory(process.env), role);
}
