import * as z from 'zod/mini';
import { browse, globFilter, locate } from './paths.js';
import { tool } from './tool.js';

const MAX_ENTRIES = 500;

export const listFilesTool = tool({
  name: 'list_files',
  tags: ['read'],
  description:
    'List what is below a directory (default: the workspace). Directories end in "/". Git-ignored ' +
    'directories are named but not entered. depth 1 lists only the directory itself. ' +
    'glob keeps matching files: "*.ts" by name, "src/**/*.ts" by path from the workspace.',
  input: z.strictObject({
    path: z.optional(z.string()),
    depth: z.optional(z.int().check(z.minimum(1))),
    glob: z.optional(z.string()),
  }),
  readOnly: true,
  async run({ path = '.', depth = Infinity, glob }, { environment }) {
    const matches = globFilter(glob);
    const lines: string[] = [];
    let footer = '';
    const start = await locate(path, environment);
    for await (const entry of browse(start, environment, (folder) => folder.depth < depth)) {
      if (glob && (entry.isFolder || !matches(entry.path))) continue;
      if (lines.length === MAX_ENTRIES) {
        footer = `\n[Only the ${MAX_ENTRIES} shallowest entries are shown. Narrow it with path or glob.]`;
        break;
      }
      lines.push(`${entry.path}${entry.isFolder ? '/' : ''}${entry.ignored ? ' (ignored)' : ''}`);
    }
    return lines.sort().join('\n') + footer || 'No files.';
  },
});
