import * as z from 'zod/mini';
import { count } from '../../protocol/wording.js';
import { applyEdit } from './apply-edit.js';
import { changeFile, discardNotice } from './change-file.js';
import { locate } from './locate.js';
import { readBytes } from './read-bytes.js';
import { syntaxNotice } from './syntax-notice.js';
import { tool } from './tool.js';

export const editFileTool = tool({
  name: 'edit_file',
  tags: ['write'],
  description:
    'Replace old_string with new_string in a file. old_string must match exactly, indentation included, ' +
    "and only once unless replace_all is true. The file's line endings and encoding are kept.",
  input: z.strictObject({
    path: z.string(),
    old_string: z.string(),
    new_string: z.string(),
    replace_all: z.optional(z.boolean()),
  }),
  async run({ path, old_string: search, new_string: replace, replace_all: all }, context) {
    const location = await locate(path, context.environment);
    const before = await readBytes(location);
    const { bytes, count: places } = applyEdit(before, { search, replace, all }, location.path);
    await changeFile(location, bytes, context);
    const syntax = await syntaxNotice(location, before, bytes, context);
    return `Edited ${location.path} in ${count(places, 'place')}.${discardNotice(location, context)}${syntax}`;
  },
});
