import * as z from 'zod/mini';
import { changeFile, discardNotice } from './contents.js';
import { locate } from './paths.js';
import { tool } from './tool.js';

export const deleteFileTool = tool({
  name: 'delete_file',
  tags: ['write'],
  description: 'Delete one file or symbolic link. For a directory, use bash.',
  input: z.strictObject({ path: z.string() }),
  async run({ path }, context) {
    const location = await locate(path, context.environment, { keepLink: true });
    await changeFile(location, null, context);
    return `Deleted ${location.path}.${discardNotice(location, context)}`;
  },
});
