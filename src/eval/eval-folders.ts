import { join, resolve } from 'node:path';
import { UsageError } from '../errors.js';
import { printableLine } from '../terminal-text.js';

/** Leaves room for what is added to a name, within the 255 bytes of most file systems. */
const LONGEST_NAME_BYTES = 200;

export const RESULT_FILE = 'result.json';

/** Where an evaluation's files go: the official layout, and a folder of our own beside it. */
export class EvalFolders {
  readonly own: string;

  constructor(
    private readonly root: string,
    private readonly runId: string,
    private readonly model: string,
  ) {
    this.own = join(root, 'logs', 'orchex', fileName(runId, 'run id'), modelName(model));
  }

  /** To the official tools, each repeat is a run of its own. */
  officialRun(repeat: number): string {
    return join(this.root, 'logs', 'run_evaluation', inRepeat(this.runId, repeat));
  }

  logs(repeat: number, model: string, instanceId: string): string {
    return join(this.officialRun(repeat), modelName(model), fileName(instanceId, 'instance id'));
  }

  summary(reportDir: string, repeat: number): string {
    return resolve(this.root, reportDir, `${modelName(this.model)}.${inRepeat(this.runId, repeat)}.json`);
  }

  predictions(repeat: number): string {
    return join(this.own, `${inRepeat('predictions', repeat)}.jsonl`);
  }
}

/** The first repeat has the plain name, so that more can be added to a finished run. */
export function inRepeat(name: string, repeat: number): string {
  return repeat === 1 ? name : `${name}.repeat-${repeat}`;
}

function modelName(model: string): string {
  return fileName(model.replaceAll('/', '__'), 'model name');
}

function fileName(name: string, what: string): string {
  if (/^\.{0,2}$|[/\\\0]/.test(name) || Buffer.byteLength(name) > LONGEST_NAME_BYTES)
    throw new UsageError(
      `The ${what} "${printableLine(name.slice(0, LONGEST_NAME_BYTES))}" cannot name a folder. ` +
        `Use at most ${LONGEST_NAME_BYTES} bytes, with no slash, and not just dots.`,
    );
  return name;
}
