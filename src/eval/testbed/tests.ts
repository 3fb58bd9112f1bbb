import { closeSync, mkdirSync, openSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { StringDecoder } from 'node:string_decoder';
import { StreamError } from '../../core/errors.js';
import type { StepContext } from '../../core/events.js';
import { fullDiskBehind, writingTo } from '../../core/full-disk.js';
import { printable } from '../../core/text.js';
import type { Services } from '../../environment/sandboxes.js';
import { MAX_TIMER_MS } from '../../protocol/command.js';
import { contentEntry, fileEntry } from '../../sandbox/archive.js';
import { OFFICIAL_APPLY } from './apply-script.js';
import { APPLIED_MARKER } from '../grading/eval-script.js';
import { type RunScript, withGradingContainer } from './grading-container.js';
import {
  ASSETS_FOLDER,
  DOES_NOT_APPLY,
  PATCH_FILE,
  type Task,
  type Testbed,
  TESTBED,
  type TestOutcome,
  type TestRequest,
} from './tasks.js';

const MIB = 1024 * 1024;
const STEP_TIMEOUT_MS = 600_000;
const MAX_LOGGED_CHARACTERS = 64 * 1024;

interface TestJob extends TestRequest, Pick<Task, 'confinement' | 'layout'> {
  bridge: boolean;
}

/** Applies the patch in a fresh container, and runs the evaluation script there. */
export async function testPatch(
  services: Services,
  testbed: Testbed,
  job: TestJob,
  context: StepContext,
): Promise<TestOutcome> {
  const { evalScript, apply = OFFICIAL_APPLY, assets = [], layout, log } = job;
  const files = [
    contentEntry(PATCH_FILE, withFinalNewline(job.patch)),
    contentEntry('/eval.sh', evalScript),
    ...assets.map((blob) =>
      fileEntry(`${ASSETS_FOLDER}/${blob.hash}`, { type: 'file', ...blob }, services.blobs),
    ),
  ];
  return withGradingContainer(services, testbed, { ...job, files }, context, async (run) => {
    await runStep(run, 'check the project out', `${testbed.forTests.script ?? ''}\ngit rev-parse HEAD`, job);
    if (layout?.checkout) await runStep(run, "check the task's commit out", layout.checkout, job);
    if (job.patch !== '') {
      if ((await runStep(run, 'apply the patch', apply, job, DOES_NOT_APPLY)) === DOES_NOT_APPLY) {
        log('>>>>> Patch Apply Failed');
        return 'patch_failed';
      }
      log(APPLIED_MARKER);
    }
    return runEvalScript(run, job);
  });
}

async function runEvalScript(run: RunScript, job: TestJob): Promise<TestOutcome> {
  using output = new OutputFile(job.outputFile);
  const timeout = AbortSignal.timeout(Math.min(Math.ceil(job.timeoutMs), MAX_TIMER_MS));
  try {
    const exitCode = await run('exec /bin/bash /eval.sh', (chunk) => output.add(chunk), timeout);
    job.log(`The evaluation script exited with ${exitCode}.`);
    return 'ran';
  } catch (error) {
    if (error !== timeout.reason) throw fullDiskBehind(error) ?? error;
    output.add(Buffer.from(`\n\nTimeout error: ${job.timeoutMs / 1000} seconds exceeded.`));
    return 'timed_out';
  }
}

/** Any exit code but 0 and `expected` is a failure of the infrastructure. */
async function runStep(
  run: RunScript,
  purpose: string,
  script: string,
  { log, layout }: TestJob,
  expected = 0,
): Promise<number> {
  let output = '';
  const keep = (chunk: Buffer): string =>
    (output = (output + chunk.toString()).slice(-MAX_LOGGED_CHARACTERS));
  const timeout = AbortSignal.timeout(STEP_TIMEOUT_MS);
  const exitCode = await run(script, keep, timeout).catch((error: unknown) => {
    throw error === timeout.reason ? new StreamError('timeout', `It took too long to ${purpose}.`) : error;
  });
  if (output !== '') log(printable(output.trimEnd()));
  if (exitCode === 0 || exitCode === expected) return exitCode;
  throw new StreamError(
    'environment',
    `Cannot ${purpose}. The image needs bash, git and a checkout at ${layout?.folder ?? TESTBED}.\n${printable(output.slice(-2000))}`,
  );
}

/** Git rejects a patch without a final newline as corrupt. */
function withFinalNewline(patch: string): string {
  return patch.endsWith('\n') ? patch : `${patch}\n`;
}

/** Writes output as it comes, as valid UTF-8. Long output loses its middle, since test runners sum up at the end. */
export class OutputFile implements Disposable {
  readonly #descriptor: number;
  readonly #decoder = new StringDecoder('utf8');
  readonly #tail: Buffer[] = [];
  #tailBytes = 0;
  #writtenBytes = 0;
  #droppedBytes = 0;

  constructor(
    private readonly path: string,
    private readonly bounds = { headBytes: 56 * MIB, tailBytes: 8 * MIB },
  ) {
    mkdirSync(dirname(path), { recursive: true });
    this.#descriptor = openSync(path, 'w');
  }

  add(chunk: Buffer): void {
    if (this.#writtenBytes < this.bounds.headBytes) return this.#write(chunk);
    // Joining small pieces keeps the list short.
    const last = this.#tail.at(-1);
    if (last && last.length < 4096) this.#tail[this.#tail.length - 1] = Buffer.concat([last, chunk]);
    else this.#tail.push(Buffer.from(chunk));
    this.#tailBytes += chunk.length;
    while (this.#tailBytes - this.#tail[0]!.length >= this.bounds.tailBytes) {
      const { length } = this.#tail.shift()!;
      this.#tailBytes -= length;
      this.#droppedBytes += length;
    }
  }

  #write(chunk: Buffer): void {
    const text = this.#decoder.write(chunk);
    this.#writtenBytes += Buffer.byteLength(text);
    writingTo(this.path, () => writeFileSync(this.#descriptor, text));
  }

  [Symbol.dispose](): void {
    try {
      if (this.#droppedBytes > 0)
        this.#write(Buffer.from(`\n[${this.#droppedBytes} bytes of output left out]\n`));
      for (const chunk of this.#tail) this.#write(chunk);
      writingTo(this.path, () => writeFileSync(this.#descriptor, this.#decoder.end()));
    } finally {
      closeSync(this.#descriptor);
    }
  }
}
