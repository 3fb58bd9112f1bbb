import { constants } from 'node:fs';
import { mkdir, unlink } from 'node:fs/promises';
import { dirname } from 'node:path';
import { codeOf } from '../../protocol/error-details.js';
import { adviseOnRefusal, describeOwned } from './describe-owned.js';
import { fileError } from './file-error.js';
import type { Location } from './locate.js';
import { CommandError, type ToolContext } from './tool.js';
import { withRegularFile } from './with-regular-file.js';

type Writer = Pick<ToolContext, 'environment' | 'owns'>;

/** Writes the file in place, so its mode stays, or deletes it for `null`. The kernel decides; this only explains. */
export async function changeFile(location: Location, content: Buffer | null, writer: Writer): Promise<void> {
  try {
    if (content === null) return await unlink(location.absolute);
    await mkdir(dirname(location.absolute), { recursive: true });
    await withRegularFile(location, constants.O_WRONLY | constants.O_CREAT, async (file) => {
      await file.writeFile(content);
      await file.truncate(content.length);
    });
  } catch (error) {
    const refused = ['EACCES', 'EPERM', 'EROFS'].includes(codeOf(error) ?? '');
    throw refused ? refusal(location, writer) : fileError(error, location.path);
  }
}

function refusal({ path, owned }: Location, { environment, owns }: Writer): CommandError {
  if (owned) {
    const message = `You own ${path}, but its mode or its directory's forbids the change. Try chmod u+w in bash.`;
    return new CommandError(message, 'READ_ONLY', false, { path });
  }
  environment.report({ type: 'write_refused', path });
  const message = `Permission denied: you do not own ${path}. ${adviseOnRefusal(owns)}`;
  return new CommandError(message, 'WRITE_REFUSED', false, { path });
}

/** What to add to the result of a change that worked. */
export function discardNotice({ owned }: Location, { owns }: Writer): string {
  return owned ? '' : ` You do not own this path, so the change will be discarded. ${describeOwned(owns)}`;
}
