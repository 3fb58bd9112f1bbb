import { EXIT, UsageError } from '../../errors.js';
import { GeneratedTools, MAX_REPAIRS } from '../../store/generated-tools.js';
import { lockProject } from '../../store/project-lock.js';
import { ProjectStore } from '../../store/project-store.js';
import { printableLine } from '../../terminal-text.js';
import type { CommonFlags } from '../common-flags.js';
import { printResult } from '../output.js';

export type ToolsAction = 'list' | 'history' | 'reset';

export async function toolsCommand(
  action: ToolsAction,
  name: string | undefined,
  { root, json }: CommonFlags,
): Promise<number> {
  const tools = new GeneratedTools(root);
  const show = (result: object, lines: string[]): number => {
    printResult(
      json,
      result,
      lines.length > 0 ? lines.map(printableLine) : ['No tool has been generated in this project.'],
    );
    return EXIT.complete;
  };

  if (action === 'history') {
    if (name === undefined) throw new UsageError('Name the tool: `tools history NAME`.');
    const history = tools.history(name);
    const lines = history.map(({ version, time, reason, error }) =>
      [version, time, reason, error?.split('\n')[0]].filter(Boolean).join('  '),
    );
    return show({ name, history }, lines);
  }
  if (action === 'reset') {
    const store = new ProjectStore(root);
    store.create();
    using _lock = await lockProject(store, { isBrief: true });
    const reset = tools.reset(name);
    return show(
      { reset },
      reset.map((tool) => `${tool} can be repaired ${MAX_REPAIRS} more times.`),
    );
  }
  if (name !== undefined) throw new UsageError('`tools list` takes no name. Use `tools history NAME`.');
  const listed = tools.list().map(({ history: _history, ...tool }) => tool);
  const width = Math.max(...listed.map((tool) => tool.name.length));
  const lines = listed.map(
    (tool) =>
      `${tool.name.padEnd(width)}  ${tool.version}  ${tool.status.padEnd(7)}  ${tool.repairs}/${MAX_REPAIRS} repairs  ${tool.intent.trim()}`,
  );
  return show({ tools: listed }, lines);
}
