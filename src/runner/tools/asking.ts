// The tools of an agent that cannot go on. Both end the attempt, which the supervisor does at the next model call.
import * as z from 'zod/mini';
import { MAX_REQUESTED } from '../../protocol/agent.js';
import { MAX_PATH_BYTES } from '../../protocol/calls.js';
import { CommandError } from './errors.js';
import { type Tool, tool } from './tool.js';

const names = z.optional(
  z.array(z.string().check(z.maxLength(MAX_PATH_BYTES))).check(z.maxLength(MAX_REQUESTED)),
);
const reason = z.string().check(z.trim(), z.minLength(1));

const requestAccess = tool({
  name: 'request_access',
  description:
    'Ask the user for what the plan cannot be done without: paths to own (files, folders or globs), or hosts to ' +
    'reach (such as example.com, or a registry: npm, pypi, crates, go, maven). Ask for as little as will do, all at ' +
    'once, and say why in a sentence or two. Your work pauses until the answer. Only the files that you own are kept.',
  input: z.strictObject({ paths: names, hosts: names, reason }),
  async run({ paths = [], hosts = [], ...rest }, { environment }) {
    if (paths.length + hosts.length === 0)
      throw new CommandError('Name at least one path or one host.', 'INVALID_INPUT');
    const prefix = `${environment.root}/`;
    const relative = paths.map((path) => (path.startsWith(prefix) ? path.slice(prefix.length) : path));
    await environment.askSupervisor!('request-access', { paths: relative, hosts, ...rest });
    return 'The request is sent. The next message has the answer.';
  },
});

const giveUp = tool({
  name: 'give_up',
  description:
    'End your work as failed, when the plan cannot be done. The user reads your reason, and nothing lands. ' +
    'Call this rather than finish with the plan half done.',
  input: z.strictObject({ reason }),
  async run(input, { environment }) {
    await environment.askSupervisor!('give-up', input.reason);
    return 'Your work ends here.';
  },
});

export const ASKING_TOOLS: readonly Tool[] = [requestAccess, giveUp];
