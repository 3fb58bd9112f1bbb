/** Every key of a manifest, from the inner sections out. The descriptions become the help that editors show. */
import * as z from 'zod';
import { MAX_TIMER_MS } from '../../protocol/command.js';
import { EFFORTS } from '../../protocol/model.js';
import { byteSize, choice, decimal, flag, listOf, matching, section, text, whole, word } from './values.js';

/** Ids become file names and container labels. */
export const STREAM_ID = /^[A-Za-z0-9]([\w.-]{0,98}[\w-])?$/;

export const HEALING_STRATEGIES = ['fix_syntax', 'update_imports', 'install_dependencies'] as const;

const A_VARIABLE = 'a variable name: letters, digits and _, with no digit first';
const variableName = matching(/^[A-Za-z_]\w*$/, A_VARIABLE);

/** A Debian package, perhaps with its architecture and its version or release. A final `-` would have apt remove it. */
export const PACKAGE_NAME = /^[a-z0-9][a-z0-9+.-]*(:[a-z0-9]+)?([=/][\w.:+~*-]+)?(?<!-)$/;
export const STAGE_NAME = /^[A-Za-z][\w.-]*$/;
export const IMAGE_NAME = /^\w[\w.:/@-]*$/;
export const TOOLCHAIN_VERSION = /^\d{1,4}(\.\d{1,4}){0,2}$/;
export const PLATFORM = /^linux\/[a-z0-9]+(\/v\d+)?$/;
/** A service is reached by its name, so that must be a host name, and not one of the sandbox itself. */
export const SERVICE_NAME = /^(?!(localhost|sandbox)$)[a-z][a-z0-9_-]{0,62}$/;

const variables = z.record(variableName, text.default(''), {
  error: (issue) => (issue.code === 'invalid_key' ? A_VARIABLE : 'a map, such as { CI: "1" }'),
});

const dockerfileSchema = z
  .preprocess(
    (value) => (typeof value === 'string' ? { path: value } : value),
    section({
      path: word.describe('The Dockerfile, from the project root.'),
      context: word.describe('The folder that it copies from. Default: the project root.'),
      args: variables.describe('Values for its ARG lines. They are kept in the image, so give no secret.'),
      target: matching(STAGE_NAME, "a stage's name, as in FROM … AS name").describe('The stage to stop at.'),
    }).refine(({ path }) => path !== undefined, { error: 'a path, or a map with a path' }),
  )
  .meta({ takesText: true });

const toolchain = (name: string, example: string): z.ZodType<string> =>
  matching(TOOLCHAIN_VERSION, `a version in numbers alone, such as "${example}"`).describe(
    `The version of ${name}.`,
  );

const toolchainsSchema = section(
  {
    node: toolchain('Node.js', '22'),
    bun: toolchain('Bun', '1.3'),
    python: toolchain('Python', '3.13'),
    go: toolchain('Go', '1.25'),
    rust: toolchain('Rust', '1.90'),
    java: toolchain('the JDK', '21'),
  },
  { ruby: 'Add it to sandbox.packages, or use an image that has it.' },
);

const A_COMMAND = 'one shell command as text, such as redis-cli ping';
const shellCommand = z.string({ error: A_COMMAND }).trim().min(1, { error: A_COMMAND });

/** Keys that people bring from Compose. */
const COMPOSE_KEYS = {
  ports: 'Remove it: every port of a service is open to its sandbox, at localhost and by name.',
  expose: 'Remove it: every port of a service is open to its sandbox, at localhost and by name.',
  volumes: 'Remove it: a service starts afresh, and sees no file of the project.',
  healthcheck: 'Give its command as "ready".',
  depends_on: 'Remove it: services start in the order in which they are written.',
};

const serviceSchema = section(
  {
    image: matching(IMAGE_NAME, 'an image name, such as postgres:17').describe("Default: the sandbox's own."),
    command: shellCommand.describe("The shell command that runs the server. Default: the image's own."),
    env: variables.describe('Environment variables of the server.'),
    ready: shellCommand.describe('A shell command that passes once the server can be used.'),
  },
  COMPOSE_KEYS,
).refine(({ image, command }) => (image ?? command) !== undefined, {
  error: 'a map with an image or a command',
});

const A_SERVICE_NAME =
  'a name of lower-case letters, digits, - and _, with a letter first, other than localhost and sandbox';
const servicesSchema = z.record(matching(SERVICE_NAME, A_SERVICE_NAME), serviceSchema, {
  error: (issue) => (issue.code === 'invalid_key' ? A_SERVICE_NAME : 'a map from names to services'),
});

export const sandboxSchema = section({
  image: matching(IMAGE_NAME, 'an image name, such as node:22').describe(
    'The image to run in. It needs sh. Default: the built-in image.',
  ),
  dockerfile: dockerfileSchema.describe('A Dockerfile to build the image from: its path, or a map.'),
  devcontainer: z
    .union([flag, word], { error: 'true, false or the path of a devcontainer.json' })
    .describe(
      "Takes the image, features, variables, setup and services from the project's devcontainer.json: true, or its path. The manifest's own keys win.",
    ),
  packages: listOf(matching(PACKAGE_NAME, 'one package name in lower case, such as libpq-dev')).describe(
    "Debian or Ubuntu packages to add to the image. A stream's add to the manifest's.",
  ),
  toolchains: toolchainsSchema.describe(
    "Versions to install. A stream's are merged over the manifest's. Default: what the project pins.",
  ),
  services: servicesSchema.describe(
    "Servers, such as a database, that start afresh on the loopback of each sandbox. A stream's replace the manifest's.",
  ),
  platform: matching(PLATFORM, 'a platform, such as linux/amd64').describe(
    "The platform of the image. Default: the engine's.",
  ),
  runtime: word.describe("A container runtime that the engine knows, such as runsc. Default: the engine's."),
  cpus: decimal(0.01, 1024).describe('CPU cores for each container. Default: 1.'),
  memory: byteSize.describe('Memory for each container, such as 512m. Default: 2g.'),
  pids: whole(16, 4_194_304).describe('Most processes and threads in a container. Default: 512.'),
  disk: byteSize.describe('Most data that a container may write. Default: 10g.'),
  network: section({
    allow: listOf(word).describe('What may be reached: a preset such as npm, a host, *.host or host:port.'),
  }).describe('Default: no network.'),
  env: variables.describe("Environment variables. A stream's are merged over the manifest's."),
  passEnv: listOf(variableName).describe('Variables to copy from the environment of the run.'),
  include: listOf(text).describe('Git-ignored paths, and committed .env files, to bring into the snapshot.'),
  hide: listOf(text).describe("Paths that never enter a container. A stream's add to the manifest's."),
  scratch: listOf(text).describe('Existing files that commands may rewrite. The changes never land.'),
  visibility: choice(['repo', 'declared']).describe(
    'declared: the work container holds only owns and reads. Default: repo.',
  ),
  history: flag.describe(
    "Gives .git HEAD's ancestors and their tags. Default: one commit, with the nearest tag.",
  ),
  modelGateway: flag.describe(
    'Lets the commands of a stream call the model APIs through the broker, with no real key. Default: false.',
  ),
  dependencies: choice(['auto', 'none']).describe(
    "auto finds and installs the project's dependencies, none installs nothing. Default: auto.",
  ),
}).describe('The containers that streams run in.');

export type SandboxInput = z.output<typeof sandboxSchema>;

const toolName = matching(/^[\w-]{1,64}$/, 'a name of up to 64 letters, digits, _ or -');
const byName = <Value>(value: z.ZodType<Value>): z.ZodType<Record<string, Value>> =>
  z.record(toolName, value, { error: 'a map from names of letters, digits, _ or - to their settings' });

const mcpServer = section({
  command: word.describe('The shell command that starts the server, inside the sandbox, on stdio.'),
  tags: listOf(word).describe("Tags for the server's tools."),
}).refine(({ command }) => command !== undefined, { error: 'a map with a command' });

const generatedTool = section({
  intent: word.describe('What the tool does. The model writes it from this.'),
  docsUrl: matching(/^https?:\/\/\S+$/, 'an http or https address').describe(
    'Documentation for the model, fetched under sandbox.network.',
  ),
  inputs: z
    .record(matching(/^[A-Za-z_]\w*$/, 'a name of letters, digits and _'), text, {
      error: 'a map from names to descriptions',
    })
    .describe('Each input, with a description.'),
  tags: listOf(word),
}).refine(({ intent }) => intent !== undefined, { error: 'a map with an intent' });

const toolsSchema = section({
  use: listOf(toolName).describe('Offer only the tools with these names.'),
  tags: listOf(word).describe('Offer only the tools with one of these tags, and those with none.'),
  modules: listOf(text).describe(
    'JavaScript or TypeScript files of the project that export tools. They run in the sandbox.',
  ),
  mcp: byName(mcpServer).describe('MCP servers whose tools join in.'),
  generated: byName(generatedTool).describe('Tools that the model writes from an intent.'),
}).describe("The agent's tools. A stream's keys replace the manifest's, one by one.");

/** Lets a single word, such as `auto` or `true`, stand for a whole map. */
function withShorthand<Schema extends z.ZodType>(
  shorthands: Record<string, object>,
  schema: Schema,
): z.ZodType<z.output<Schema>> {
  const expand = (value: unknown): unknown => {
    const name = typeof value === 'string' ? value.toLowerCase() : '';
    return Object.hasOwn(shorthands, name) ? shorthands[name] : value;
  };
  return z.preprocess(expand, schema).meta({ shorthands: Object.keys(shorthands) });
}

const SWITCH_SPELLINGS = { auto: /^auto$/i, on: /^(true|yes|on|always)$/i, off: /^(false|no|off|never)$/i };
const SWITCH_VALUES = ['auto', 'on', 'off'] as const;

function switchValue(value: unknown): (typeof SWITCH_VALUES)[number] | undefined {
  return SWITCH_VALUES.find(
    (setting) => typeof value === 'string' && SWITCH_SPELLINGS[setting].test(value.trim()),
  );
}

const commandStage = listOf(text).transform((list) => {
  const setting = list.length === 1 ? switchValue(list[0]) : undefined;
  return setting === undefined ? list : setting === 'off' ? [] : ('auto' as const);
});

const modelStage = z
  .preprocess((value) => switchValue(value) ?? value, z.enum(SWITCH_VALUES, { error: 'auto, true or false' }))
  .meta({ shorthands: ['true', 'false'] });

const NO_STAGES = { compile: 'off', lint: 'off', test: 'off', review: 'off', consensus: 'off' };

const checksSchema = withShorthand(
  {
    auto: {},
    true: {},
    default: NO_STAGES,
    off: { ...NO_STAGES, parse: 'false' },
    false: { ...NO_STAGES, parse: 'false' },
  },
  section({
    parse: flag.describe('Check the syntax of changed files. Default: true.'),
    compile: commandStage.describe('auto, false, or the commands that type-check the project.'),
    lint: commandStage.describe('auto, false, or the commands that lint it.'),
    test: commandStage.describe('auto, false, or the commands that test it.'),
    review: modelStage.describe(
      'An independent model reads the diff: auto (complex changes), true or false.',
    ),
    consensus: modelStage.describe(
      'Three reviews decide by majority: auto (complex changes), true or false.',
    ),
    reviewModel: word.describe("The reviewers' model. Default: the stream's."),
  }),
).describe(
  'Stages beside verify: auto, off, or a map in which a stage that is left out is auto. Default: parse only.',
);

const approvalSchema = withShorthand(
  { always: { diff: 'true' }, true: { diff: 'true' }, never: {}, false: {} },
  section({
    plan: flag.describe('The agent drafts a plan, and a person approves it before any work.'),
    diff: z
      .preprocess((value) => (value === 'always' ? 'true' : value), flag)
      .meta({ shorthands: ['always'] })
      .describe('A person approves every diff before it lands.'),
    lines: whole(0, 1e9).describe('A diff of more changed lines than this needs approval.'),
    paths: listOf(text).describe('A diff that touches one of these needs approval.'),
    grant: section({
      paths: listOf(text).describe('Files, folders and patterns, as in owns.'),
      hosts: listOf(word).describe('Hosts and registries, as in sandbox.network.allow.'),
    }).describe('What an agent is granted on request, without anyone being asked.'),
  }),
).describe('When a person must approve: always, never, or a map of rules.');

const statusSchema = choice([
  'pending',
  'in_progress',
  'complete',
  'failed',
  'skipped',
  'blocked',
  'awaiting_approval',
]);

/** Keys that the manifest sets for all streams, and a stream for itself. */
export const sharedKeys = {
  provider: word.describe('The model provider, such as anthropic.'),
  model: word.describe('The model, as name or provider/name.'),
  effort: choice(EFFORTS).describe("How much the agent's model thinks. Default: the model's own."),
  agent: word.describe(
    'Who carries out a plan: claude-code, codex, gemini or opencode, perhaps with @VERSION; built-in; or a file of the project whose default export is a graph.',
  ),
  budget: section({
    maxTurns: whole(1, 1_000_000).describe('Most model calls.'),
    maxTokens: whole(1, 1e12).describe('Most tokens, input and output together.'),
    maxCostUsd: decimal(0, 1_000_000).describe('Most money, in US dollars.'),
  }).describe('Limits on model use: at the top for the whole run, on a stream for that stream.'),
  build: listOf(text).describe(
    "Shell commands that build the project, before the work and again before the checks. A stream's replace the manifest's.",
  ),
  sandbox: sandboxSchema,
  tools: toolsSchema,
  checks: checksSchema,
  approval: approvalSchema,
};

const workKeys = {
  id: word.describe('Names the stream where streams is a list.'),
  name: text.describe('Shown in progress and reports. Default: the id.'),
  deps: listOf(word).describe('Streams that must be complete first. This stream sees their changes.'),
  owns: listOf(text).describe('The files, folders and patterns that the stream may create, edit and delete.'),
  reads: listOf(text).describe('Files that the model is given as context.'),
  plan: text.describe('The work, as instructions for a model.'),
  commands: listOf(text).describe('The work, as shell commands. Needs no model and no key.'),
  setup: listOf(text).describe('Shell commands that run first, and can reach the package registries.'),
  verify: listOf(text).describe('Shell commands that must pass in a fresh container before anything lands.'),
};

const timeout = whole(1, MAX_TIMER_MS, 'milliseconds');

const failureKeys = {
  timeoutMs: timeout.describe('Time limit in milliseconds. Default: 600000.'),
  timeout: timeout.describe('Another name for timeoutMs.'),
  maxRetries: whole(0, 100).describe('How often a failed stream is tried again. Default: 0.'),
  retryDelay: whole(0, MAX_TIMER_MS, 'milliseconds').describe(
    'Milliseconds before the first retry. Default: 1000.',
  ),
  retryBackoff: decimal(1, 100).describe('Multiplies the delay at each retry. Default: 2.'),
  continueOnError: flag.describe('If the stream fails, its dependents and the run go on. Default: false.'),
  rollbackOn: listOf(word).describe('Has no effect: a failed stream never lands.'),
};

const stateKeys = {
  status: statusSchema.describe('The state that the stream is already in.'),
  attempts: whole(0, 1_000_000).describe('Attempts already made.'),
  appliedAt: word.describe('When the stream landed.'),
  error: text.describe('Why the stream last failed.'),
  parentStreamId: word.describe('The stream that this one repairs. The two share its files.'),
};

export const streamInputSchema = section({ ...workKeys, ...sharedKeys, ...failureKeys, ...stateKeys });

export type StreamInput = z.output<typeof streamInputSchema>;

const execution = section({
  concurrency: whole(1, 1000).describe('Most streams that run at once. Default: 3.'),
  delay: whole(0, MAX_TIMER_MS, 'milliseconds').describe('A pause in milliseconds. Default: 0.'),
  allowHandover: flag.describe('Two streams may own a path if one depends on the other. Default: false.'),
  combinedCheck: flag.describe('Build and verify once more on the combined result. Default: true.'),
});

const selfHealing = section({
  enabled: flag.describe('Default: true.'),
  maxAttempts: whole(0, 100).describe('Most attempts at a stream, fix streams included. Default: 3.'),
  strategies: listOf(choice(HEALING_STRATEGIES)).describe('Default: all but install_dependencies.'),
});

const A_MODEL = 'a model with its provider, such as anthropic/claude-opus-5-6';
const dollars = (what: string): z.ZodType<number> =>
  decimal(0, 1_000_000).describe(`US dollars for a million tokens ${what}.`);

const pricesSchema = z.record(
  matching(/^[a-z]+\/\S+$/, A_MODEL),
  section({
    input: dollars('of input'),
    output: dollars('of output'),
    cacheRead: dollars('read from the cache. Default: as input'),
    cacheWrite: dollars('written to the cache. Default: as input'),
    contextWindow: whole(1000, 1e9).describe('The most tokens that the model can read.'),
  }).refine(({ input, output }) => input !== undefined && output !== undefined, {
    error: 'a map with both "input" and "output"',
  }),
  { error: (issue) => (issue.code === 'invalid_key' ? A_MODEL : 'a map of models and their prices') },
);

/** Streams are checked one by one against their own schema, so that a bad one hides no other problem. */
export const manifestInputSchema = section({
  $schema: text.describe('Where an editor finds this schema.'),
  feature: text.describe("Names the run. Default: the project folder's name."),
  created: text.describe('When the manifest was written. Has no effect.'),
  status: statusSchema.describe('Has no effect.'),
  setup: listOf(text).describe("Shell commands that run before each stream's own setup."),
  ...sharedKeys,
  prices: pricesSchema.describe('What models cost that the price list lacks, or has wrong.'),
  execution: execution.describe('How streams are scheduled.'),
  metadata: section({
    selfHealing: selfHealing.describe('Repair of failed streams by fix streams.'),
  }).describe('Further settings of the run.'),
  streams: z.unknown(),
});

export type ManifestInput = z.output<typeof manifestInputSchema>;
