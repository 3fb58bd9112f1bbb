import type { AgentTask } from '../../protocol/agent.js';
import type { UserMessage } from '../../protocol/model.js';
import { someOf } from '../../protocol/wording.js';
import { capText } from '../tools/cap-text.js';
import type { AgentEnvironment } from './environment.js';
import { showFiles } from './show-files.js';

const MAX_SUMMARY_CHARS = 4000;

export async function firstMessage(
  task: AgentTask,
  environment: AgentEnvironment,
  { withFiles = true } = {},
): Promise<UserMessage> {
  const dependencies = task.dependencies.map(
    ({ id, summary, filesChanged }) =>
      `## ${id}\n${capText(summary, MAX_SUMMARY_CHARS)}\nChanged: ${someOf(filesChanged, 50) || 'nothing'}`,
  );
  const sections = {
    [`Plan for stream ${task.streamId}`]: task.plan.trim(),
    'You own': bullets(task.owns) || 'No files.',
    'To read, not to change': bullets(task.reads),
    'Verify commands': bullets(task.verify),
    'Your sandbox': bullets(task.notes ?? []),
    'Finished streams, whose changes are in the workspace': dependencies.join('\n\n'),
    'Files, with line numbers': withFiles ? await showFiles([...task.owns, ...task.reads], environment) : '',
  };
  const filled = Object.entries(sections).filter(([, body]) => body);
  return { role: 'user', text: filled.map(([title, body]) => `# ${title}\n${body}`).join('\n\n') };
}

function bullets(items: string[]): string {
  return items.map((item) => `- ${item}`).join('\n');
}
