import { existsSync, openSync, readFileSync, readSync } from 'node:fs';

/** Where cgroup v2 and v1 count the times that a limit was hit. */
const COUNTERS = [
  { limit: 'memory', files: ['memory.events', 'memory/memory.oom_control'], field: /^oom_kill (\d+)/m },
  { limit: 'pids', files: ['pids.events', 'pids/pids.events'], field: /^max (\d+)/m },
] as const;
const PROCESS_COUNTS = ['pids.current', 'pids/pids.current'];
const SAMPLE_MS = 50;
/** A program that is refused a fork often exits, with its parents, before the next sample. */
const NEAR_LIMIT = 0.9;

interface LimitWatch extends Disposable {
  /** The limit that was hit since the watch began, if any. */
  hit(): 'memory' | 'pids' | undefined;
}

/** Tells which of the sandbox's limits a command ran into. */
export class LimitCounters {
  readonly #text = Buffer.allocUnsafe(512);
  readonly #counters = COUNTERS.flatMap(({ limit, files, field }) => {
    const file = cgroupFile(files);
    if (!file) return [];
    // Kept open, since every command reads it.
    const descriptor = openSync(file, 'r');
    const read = (): string | undefined => {
      const length = readSync(descriptor, this.#text, 0, this.#text.length, 0);
      return field.exec(this.#text.toString('latin1', 0, length))?.[1];
    };
    return [{ limit, read }];
  });

  /** With `processLimit`, the kernel has no counters, and the number of processes is sampled instead. */
  constructor(private readonly processLimit?: number) {}

  watch(): LimitWatch {
    if (this.processLimit !== undefined) return sampleProcesses(this.processLimit);
    const before = this.#counters.map((counter) => counter.read());
    return {
      hit: () => this.#counters.find((counter, index) => counter.read() !== before[index])?.limit,
      [Symbol.dispose]() {},
    };
  }
}

function sampleProcesses(limit: number): LimitWatch {
  const file = cgroupFile(PROCESS_COUNTS);
  let wasReached = false;
  const sample = (): boolean =>
    (wasReached ||= file !== undefined && Number(readFileSync(file, 'latin1')) >= limit * NEAR_LIMIT);
  const timer = setInterval(sample, SAMPLE_MS);
  return { hit: () => (sample() ? 'pids' : undefined), [Symbol.dispose]: () => clearInterval(timer) };
}

function cgroupFile(names: readonly string[]): string | undefined {
  return names.map((name) => `/sys/fs/cgroup/${name}`).find((path) => existsSync(path));
}
