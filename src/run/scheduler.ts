import { setTimeout as sleep } from 'node:timers/promises';

export interface ScheduledTask {
  id: string;
  deps: readonly string[];
}

/** `done` lets dependents start, `failed` blocks them, and `waiting` leaves them for a later run. */
export type TaskOutcome = 'done' | 'failed' | 'waiting';

export interface ScheduleOptions<T extends ScheduledTask> {
  concurrency: number;
  /** The least time between two starts. */
  delayMs?: number;
  signal: AbortSignal;
  /** A task that has work to do awaits `takeTurn` first, which enforces `delayMs`. A skipped task does not wait. */
  run(task: T, takeTurn: () => Promise<void>): Promise<TaskOutcome>;
  /** `cause` is the task that failed. */
  onBlocked(task: T, cause: T): void;
}

/**
 * Starts each task as soon as its own deps are done. After an abort or a throw it starts no more,
 * waits for those that run, and throws.
 */
export async function schedule<T extends ScheduledTask>(
  tasks: readonly T[],
  options: ScheduleOptions<T>,
): Promise<void> {
  const { concurrency, delayMs = 0, signal } = options;
  const unmet = new Map(tasks.map((task) => [task, new Set(task.deps)]));
  const dependents = new Map(tasks.map((task): [string, T[]] => [task.id, []]));
  for (const task of tasks) for (const dep of task.deps) dependents.get(dep)?.push(task);
  const ready = tasks.filter((task) => task.deps.length === 0);
  const running = new Set<Promise<unknown>>();
  const errors: unknown[] = [];
  let nextStart = 0;

  function release(done: T): void {
    for (const task of dependents.get(done.id)!) {
      const deps = unmet.get(task);
      if (deps?.delete(done.id) && deps.size === 0) ready.push(task);
    }
  }

  function block(cause: T): void {
    const blocked = new Set(dependents.get(cause.id));
    for (const task of blocked) {
      if (!unmet.delete(task)) continue;
      options.onBlocked(task, cause);
      for (const dependent of dependents.get(task.id)!) blocked.add(dependent);
    }
  }

  async function takeTurn(): Promise<void> {
    const wait = Math.max(0, nextStart - Date.now());
    nextStart = Date.now() + wait + delayMs;
    if (wait > 0) await sleep(wait, undefined, { signal });
  }

  async function start(task: T): Promise<void> {
    const outcome = await options.run(task, takeTurn);
    if (outcome === 'done') release(task);
    else if (outcome === 'failed') block(task);
  }

  for (;;) {
    while (running.size < concurrency && ready.length > 0 && errors.length === 0 && !signal.aborted) {
      const job: Promise<unknown> = start(ready.shift()!)
        .catch((error: unknown) => errors.push(error))
        .then(() => running.delete(job));
      running.add(job);
    }
    if (running.size === 0) break;
    await Promise.race(running);
  }
  signal.throwIfAborted();
  if (errors.length > 0) throw errors[0];
}
