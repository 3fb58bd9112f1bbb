import * as z from 'zod/mini';
import { changeFile, contentBefore, discardNotice, syntaxNotice } from './contents.js';
import { inFormOf } from './encoding.js';
import { locate } from './paths.js';
import { tool } from './tool.js';

export const writeFileTool = tool({
  name: 'write_file',
  tags: ['write'],
  description:
    'Create a file, with its directories, or replace all of it. A new file is written exactly as given, in UTF-8. ' +
    'An existing one keeps its line endings and its byte order mark. To change part of a file, use edit_file.',
  input: z.strictObject({ path: z.string(), content: z.string() }),
  async run({ path, content }, context) {
    const location = await locate(path, context.environment);
    const before = await contentBefore(location);
    const bytes = inFormOf(before, content);
    await changeFile(location, bytes, context);
    const syntax = await syntaxNotice(location, before, bytes, context);
    return `Wrote ${bytes.length} bytes to ${location.path}.${discardNotice(location, context)}${syntax}`;
  },
});
