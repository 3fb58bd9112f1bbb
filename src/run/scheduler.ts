import { setTimeout as sleep } from 'node:timers/promises';

export interface ScheduledTask {
  id: string;
  deps: readonly string[];
}

/** `done` lets dependents start, `failed` blocks them, and `waiting` leaves them for a later run. */
export type TaskOutcome = 'done' | 'failed' | 'waiting';

/** Lets another task have the caller's place for as long as it waits for `answer`. */
export type StepAside = <Result>(answer: Promise<Result>) => Promise<Result>;

export interface ScheduleOptions<T extends ScheduledTask> {
  concurrency: number;
  /** The least time between two starts. */
  delayMs?: number;
  signal: AbortSignal;
  /** A task that has work to do awaits `takeTurn` first, which enforces `delayMs`. A skipped task does not wait. */
  run(task: T, takeTurn: () => Promise<void>, stepAside: StepAside): Promise<TaskOutcome>;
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
  const returning: (() => void)[] = [];
  let aside = 0;
  let wake = (): void => {};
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

  const stepAside: StepAside = async (answer) => {
    aside++;
    wake();
    try {
      return await answer;
    } finally {
      await new Promise<void>((resolve) => {
        returning.push(resolve);
        wake();
      });
    }
  };

  async function start(task: T): Promise<void> {
    const outcome = await options.run(task, takeTurn, stepAside);
    if (outcome === 'done') release(task);
    else if (outcome === 'failed') block(task);
  }

  const hasRoom = (): boolean => running.size - aside < concurrency;
  for (;;) {
    const woken = new Promise<void>((resolve) => (wake = resolve));
    for (; hasRoom() && returning.length > 0; aside--) returning.shift()!();
    while (hasRoom() && ready.length > 0 && errors.length === 0 && !signal.aborted) {
      const job: Promise<unknown> = start(ready.shift()!)
        .catch((error: unknown) => errors.push(error))
        .then(() => running.delete(job));
      running.add(job);
    }
    if (running.size === 0) break;
    await Promise.race([...running, woken]);
  }
  signal.throwIfAborted();
  if (errors.length > 0) throw errors[0];
}
