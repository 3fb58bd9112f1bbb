/** Finds and reads the records that runs have left in a project. */
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { UsageError } from '../core/errors.js';
import type { RunEvent } from '../core/events.js';
import { hasEnded } from '../core/processes.js';
import { type ProjectStore, readStored } from './project.js';
import { type RunSummary, type StreamSummary, updateSummary } from './summary.js';

const PINO_WARN = 40;

export interface RunTarget {
  /** A run's id, or enough of its start. Default: the latest that fits. */
  run?: string;
  stream?: string;
}

/** An event as `events.jsonl` holds it: a command's output and a model's reply are in files of their own. */
export type RecordedEvent =
  | Exclude<RunEvent, { type: 'command_finished' | 'model_reply' | 'notice' | 'message' | 'text_delta' }>
  | Omit<RunEvent & { type: 'command_finished' }, 'output'>
  | Omit<RunEvent & { type: 'model_reply' }, 'reply'>
  | (RunEvent & { type: 'notice' });

/** The project's runs, the latest first. */
export function* readRuns(store: ProjectStore): Generator<RunSummary> {
  const entries = existsSync(store.runs) ? readdirSync(store.runs, { withFileTypes: true }) : [];
  const names = entries.filter((entry) => entry.isDirectory()).map((entry) => entry.name);
  for (const name of names.sort().reverse()) {
    const file = join(store.runs, name, 'run.json');
    const run = readStored<RunSummary>(file);
    if (!run) continue;
    // A supervisor that was killed could not record the end of its run.
    if (run.owner !== undefined && hasEnded(run.owner))
      updateSummary(run, { type: 'run_finished', status: 'interrupted', time: statSync(file).mtimeMs });
    yield run;
  }
}

/** Reads a command's argument as a run if some run's id starts with it, and otherwise as a stream. */
export function runTargetOf(store: ProjectStore, word: string | undefined, flags: RunTarget): RunTarget {
  if (word === undefined) return flags;
  const isRun =
    flags.run === undefined &&
    /^\d{8}/.test(word) &&
    [...readRuns(store)].some(({ runId }) => runId.startsWith(word));
  return isRun ? { ...flags, run: word } : { ...flags, stream: word };
}

/** The latest run that fits the target. Unless a run is named, it prefers one with a stream that `isPreferred`. */
export function findRun(
  store: ProjectStore,
  target: RunTarget,
  isPreferred?: (stream: StreamSummary) => boolean,
): RunSummary {
  let latest: RunSummary | undefined;
  for (const run of readRuns(store)) {
    if (target.run !== undefined && !run.runId.startsWith(target.run)) continue;
    const streams = Object.entries(run.streams).filter(
      ([id]) => target.stream === undefined || id === target.stream,
    );
    if (streams.length === 0) continue;
    if (target.run !== undefined || !isPreferred || streams.some(([, stream]) => isPreferred(stream)))
      return run;
    latest ??= run;
  }
  if (latest) return latest;
  const wanted = [target.run && `named ${target.run}`, target.stream && `with a stream ${target.stream}`]
    .filter(Boolean)
    .join(' ');
  throw new UsageError(
    wanted
      ? `This project has no run ${wanted}. \`orchex-sandbox status --all\` lists them.`
      : 'This project has no runs yet. Start one with: orchex-sandbox run',
  );
}

export function readEvents(store: ProjectStore, runId: string): RecordedEvent[] {
  const file = eventsFile(store, runId);
  return existsSync(file) ? parseEvents(readFileSync(file, 'utf8')) : [];
}

export function eventsFile(store: ProjectStore, runId: string): string {
  return join(store.runs, runId, 'events.jsonl');
}

/** A line that a kill cut short is left out. */
export function parseEvents(lines: string): RecordedEvent[] {
  return lines.split('\n').flatMap((line) => {
    try {
      const { level, ...event } = JSON.parse(line) as { level: number; type: string };
      return (
        event.type === 'notice' ? { ...event, level: level >= PINO_WARN ? 'warning' : 'info' } : event
      ) as RecordedEvent;
    } catch {
      return [];
    }
  });
}
