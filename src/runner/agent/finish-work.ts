import { CommandError } from '../tools/tool.js';
import { type Assignment, failed, type Steering } from './steering.js';
import { applyOperations } from './apply-operations.js';
import { parseArtifactBlock } from './parse-artifact-block.js';

/** The final reply is the summary. An artifact block in it goes to the workspace, and so through the gate. */
export async function finishWork(text: string, assignment: Assignment): Promise<Steering> {
  try {
    const block = parseArtifactBlock(text);
    if (block) await applyOperations(block.operations, assignment);
    return { outcome: { finished: true, summary: block?.summary ?? text.trim() } };
  } catch (error) {
    if (!(error instanceof CommandError)) throw error;
    return failed('artifact', `The orchex-artifact block was refused. ${error.message}`);
  }
}
