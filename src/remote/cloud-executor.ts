import * as z from 'zod';
import { UsageError } from '../core/errors.js';
import { ApiError } from './api-client.js';
import { type CloudExecutorConfig, DEFAULT_CLOUD_CONFIG, JobClient } from './job-client.js';
import { pathSchema, wireChangesSchema } from './wire-attempt.js';
import { jobSchema, type StreamArtifact, streamArtifactSchema } from './wire-job.js';

export interface ExecutionRequest {
  prompt: string;
  model: string;
  /** The most output tokens of one reply. */
  maxTokens: number;
  streamId: string;
  timeoutMs?: number;
  structuredPrompt?: unknown;
}

export interface ExecutionResult {
  success: boolean;
  rawResponse: string;
  artifact?: StreamArtifact;
  tokensUsed: { input: number; output: number };
  error?: string;
}

const { operations, status } = streamArtifactSchema.shape;
const optionalText = z.string().optional().catch(undefined);
const tokens = z.number().catch(0);

const artifactSchema = z
  .object({
    streamId: z.string().default(''),
    status: status.default('complete'),
    operations: z.array(operations.element.extend({ path: pathSchema }).loose()).default([]),
    filesChanged: z.array(pathSchema).optional(),
    summary: z.string().default(''),
    changes: wireChangesSchema.default([]),
  })
  .transform((artifact) => ({
    ...artifact,
    filesChanged: artifact.filesChanged ?? artifact.operations.map(({ path }) => path),
  }));

/** A prompt's job as any server of this protocol may report it: only its status is sure to be there. */
const promptJobSchema = jobSchema
  .extend({
    output: optionalText,
    error: optionalText,
    artifact: z.unknown().optional(),
    tokensUsed: z.object({ input: tokens, output: tokens }).catch(() => ({ input: 0, output: 0 })),
  })
  .transform(({ artifact: given, ...job }) => {
    const unchecked = given ?? artifactBlockIn(job.output ?? '');
    if (unchecked === undefined) return job;
    const { data: artifact, error } = artifactSchema.safeParse(unchecked);
    if (artifact) return { ...job, artifact };
    if (job.status !== 'completed') return job;
    const [issue] = error.issues;
    const message = `The job's artifact is not valid: ${issue?.path.join('.')} ${issue?.message}`;
    return { ...job, status: 'failed' as const, error: message };
  });

/** Runs one prompt on a server, in an empty workspace. */
export class CloudExecutor {
  readonly #jobs: JobClient;
  readonly #timeoutMs: number;

  constructor(apiUrl: string, apiKey: string, config: Partial<CloudExecutorConfig> = {}) {
    const given = Object.entries(config).filter(([, value]) => value !== undefined);
    for (const [name, value] of given)
      if (!(typeof value === 'number' && value >= 0))
        throw new UsageError(`CloudExecutor's ${name} must be a number, 0 or more.`);
    const settings = { ...DEFAULT_CLOUD_CONFIG, ...Object.fromEntries(given) };
    this.#jobs = new JobClient(apiUrl, apiKey, settings, process.env as Record<string, string>);
    this.#timeoutMs = settings.timeoutMs;
  }

  /** A failure is a result. An abort cancels the job and throws. */
  async execute(
    request: ExecutionRequest,
    { signal }: { signal?: AbortSignal } = {},
  ): Promise<ExecutionResult> {
    const { timeoutMs = this.#timeoutMs } = request;
    try {
      signal?.throwIfAborted();
      const jobId = await this.#jobs.submit({ ...request, timeoutMs });
      const job = await this.#jobs.follow(jobId, { timeoutMs, signal, schema: promptJobSchema });
      const success = job.status === 'completed' && job.artifact?.status !== 'failed';
      return {
        success,
        rawResponse: job.output ?? '',
        artifact: job.artifact,
        tokensUsed: job.tokensUsed,
        error: success ? undefined : (job.error ?? 'The job failed.'),
      };
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      return { success: false, rawResponse: '', tokensUsed: { input: 0, output: 0 }, error: error.message };
    }
  }
}

/** The last artifact block in a model's output. One that is not JSON is returned as text, so the schema refuses it. */
function artifactBlockIn(output: string): unknown {
  const lines = output.split('\n').map((line) => line.trim());
  const start = lines.lastIndexOf('```orchex-artifact');
  if (start < 0) return undefined;
  const end = lines.indexOf('```', start);
  const block = lines.slice(start + 1, end < 0 ? undefined : end).join('\n');
  try {
    return JSON.parse(block);
  } catch {
    return block;
  }
}
