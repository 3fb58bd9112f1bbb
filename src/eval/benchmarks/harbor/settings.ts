// A Harbor task's task.toml. Unknown keys are ignored, as Harbor ignores them.
import { parse as parseToml, TomlError } from 'smol-toml';
import * as z from 'zod';
import { parseOrFaults } from '../../../core/first-faults.js';
import { MAX_TIMER_MS } from '../../../protocol/command.js';
import { TaskFault } from './files.js';

const text = z.string();
/** Harbor also takes a number in quotes. */
const number = z.preprocess(
  (value) => (typeof value === 'string' && value.trim() ? Number(value) : value),
  z.number(),
);
const duration = number
  .pipe(z.number().nonnegative())
  .transform((seconds) => Math.min(Math.ceil(seconds * 1000), MAX_TIMER_MS));
const positive = number.pipe(z.number().positive());
const variables = z
  .record(text.regex(/^[^=\0]+$/), z.union([text, z.number(), z.boolean()]).transform(String))
  .default({});
const user = z.union([text.min(1), z.int().nonnegative().transform(String)]).optional();
/** Older files write a size as "2G". */
const megabytes = text
  .trim()
  .regex(/^\d+(\.\d+)?[KMG]$/i, 'a size such as "2G"')
  .transform((size) => parseFloat(size) * 1024 ** ('KMG'.indexOf(size.at(-1)!.toUpperCase()) - 1));

const network = z.object({
  network_mode: z.enum(['public', 'no-network', 'allowlist']).optional(),
  allowed_hosts: z.array(text).optional(),
  allow_internet: z.boolean().optional(),
});

const healthcheck = z.object({
  command: text,
  interval_sec: duration.prefault(5),
  timeout_sec: duration.prefault(30),
  start_period_sec: duration.prefault(0),
  start_interval_sec: duration.prefault(5),
  retries: number.pipe(z.int().positive()).default(3),
});

const environment = network.extend({
  docker_image: text.optional(),
  build_timeout_sec: duration.prefault(600),
  cpus: positive.optional(),
  memory_mb: positive.optional(),
  storage_mb: positive.optional(),
  memory: megabytes.optional(),
  storage: megabytes.optional(),
  gpus: number.default(0),
  tpu: z.unknown().optional(),
  os: text.toLowerCase().default('linux'),
  workdir: text.startsWith('/').optional(),
  env: variables,
  mcp_servers: z.array(z.unknown()).default([]),
  skills_dir: text.optional(),
  healthcheck: healthcheck.optional(),
});

const agent = network.extend({ timeout_sec: duration.optional(), user });

const verifier = agent.extend({
  env: variables,
  environment_mode: z.enum(['shared', 'separate']).optional(),
  environment: environment.optional(),
  collect: z
    .array(z.object({ command: text, service: text.optional(), timeout_sec: duration.prefault(60), user }))
    .default([]),
});

const staysInside = (path: string): boolean => !path.split('/').includes('..');
const artifactPath = text.refine(staysInside, 'a path without ".."');
const artifacts = z
  .array(
    z.preprocess(
      (value) => (typeof value === 'string' ? { source: value } : value),
      z.object({
        source: artifactPath,
        destination: artifactPath.optional(),
        exclude: z.array(text).default([]),
        service: text.optional(),
      }),
    ),
  )
  .default([]);

const step = z.object({
  name: text.regex(/^[^/\\.\p{Cc}][^/\\\p{Cc}]{0,99}$/u, "a folder's name"),
  min_reward: z.union([number, z.record(text, number)]).optional(),
  agent: agent.prefault({}),
  verifier: verifier.prefault({}),
  healthcheck: healthcheck.optional(),
  artifacts,
});

const schema = z.object({
  task: z.object({ name: text }).optional(),
  agent: agent.prefault({}),
  verifier: verifier.prefault({}),
  environment: environment.prefault({}),
  solution: z.object({ env: variables }).prefault({}),
  artifacts,
  steps: z.array(step).default([]),
  multi_step_reward_strategy: z.enum(['mean', 'final']).default('mean'),
});

/** Every `_sec` value is in milliseconds here. */
export type Settings = z.output<typeof schema>;
export type StepSettings = z.output<typeof step>;
export type EnvironmentSettings = z.output<typeof environment>;
export type NetworkSettings = z.output<typeof network>;
export type Healthcheck = z.output<typeof healthcheck>;
export type ArtifactSettings = Settings['artifacts'][number];

export function parseSettings(toml: string): Settings {
  let data: unknown;
  try {
    data = parseToml(toml);
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    throw new TaskFault(`task.toml is not valid TOML at line ${error.line}: ${error.message.split('\n')[0]}`);
  }
  const parsed = parseOrFaults(schema, data, { maxFaults: 3 });
  if (!parsed.faults) return parsed.data;
  const faults = parsed.faults.map(({ path, message }) => `${path.join('.')} (${message})`);
  throw new TaskFault(`task.toml has a wrong value at ${faults.join(', ')}`);
}
