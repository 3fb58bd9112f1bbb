import * as z from 'zod';
import { byteSize, choice, decimal, flag, listOf, matching, section, text, whole, word } from './values.js';

const A_VARIABLE = 'a variable name: letters, digits and _, with no digit first';
const variableName = matching(/^[A-Za-z_]\w*$/, A_VARIABLE);

export const sandboxSchema = section({
  image: matching(/^\w[\w.:/@-]*$/, 'an image name, such as node:22').describe(
    'The image to run in. It needs sh. Default: the built-in image.',
  ),
  dockerfile: word.describe('A Dockerfile to build the image from. The project root is the build context.'),
  runtime: word.describe("A container runtime that the engine knows, such as runsc. Default: the engine's."),
  cpus: decimal(0.01, 1024).describe('CPU cores for each container. Default: 1.'),
  memory: byteSize.describe('Memory for each container, such as 512m. Default: 2g.'),
  pids: whole(16, 4_194_304).describe('Most processes and threads in a container. Default: 512.'),
  disk: byteSize.describe('Most data that a container may write. Default: 10g.'),
  network: section({
    allow: listOf(word).describe('What may be reached: a preset such as npm, a host, *.host or host:port.'),
  }).describe('Default: no network.'),
  env: z
    .record(variableName, text.default(''), {
      error: (issue) => (issue.code === 'invalid_key' ? A_VARIABLE : 'a map, such as { CI: "1" }'),
    })
    .describe("Environment variables. A stream's are merged over the manifest's."),
  passEnv: listOf(variableName).describe('Variables to copy from the environment of the run.'),
  include: listOf(text).describe('Git-ignored paths to bring into the snapshot.'),
  hide: listOf(text).describe("Paths that never enter a container. A stream's add to the manifest's."),
  scratch: listOf(text).describe('Existing files that commands may rewrite. The changes never land.'),
  visibility: choice(['repo', 'declared']).describe(
    'declared: the work container holds only owns and reads. Default: repo.',
  ),
  history: flag.describe("Gives .git HEAD's ancestors and their tags. Default: one commit, with the nearest tag."),
  modelGateway: flag.describe('Lets the commands of a stream call the model APIs through the broker, with no real key. Default: false.'),
  dependencies: choice(['auto', 'none']).describe(
    "auto finds and installs the project's dependencies, none installs nothing. Default: auto.",
  ),
})
  .describe('The containers that streams run in.');

export type SandboxInput = z.output<typeof sandboxSchema>;
