import { manifestProject } from './cli.js';
import { mockAnthropic } from './mock-anthropic.js';
import { startServe } from './server.js';

const calling = (name) => (input) => ({ tools: [{ name, input }] });
export const bash = (command) => calling('bash')({ command });
export const requestAccess = calling('request_access');
export const giveUp = (reason) => calling('give_up')({ reason });

/** A model script with a list of replies for each word that a first message may hold. A function is called at its turn. */
export function byPlan(scripts) {
  return (request) => {
    const word = Object.keys(scripts).find((each) => request.firstUserText.includes(each));
    const reply = scripts[word].shift();
    return typeof reply === 'function' ? reply(request) : reply;
  };
}

/** A project with a mock model. With `policy`, a server does the work, and every command that runs gets `--remote`. */
export async function agentProject(manifest, script, { files = {}, policy, git } = {}) {
  const mock = await mockAnthropic(script);
  const server = policy && (await startServe({ env: mock.env, policy }));
  const project = manifestProject(manifest, files, { git });
  const remote = server ? ['--remote', server.url] : [];
  const start = (...words) => project.cli([...words, ...remote], { env: server?.clientEnv ?? mock.env });
  return {
    ...project,
    mock,
    start,
    /** The command's JSON result, with its exit code and stderr. */
    async json(...words) {
      const { exitCode, stdout, stderr } = await start(...words, '--json');
      return { exitCode, stderr, ...(stdout && JSON.parse(stdout)) };
    },
    shown: async (...words) => (await project.cli(words)).stdout,
    async [Symbol.asyncDispose]() {
      await server?.[Symbol.asyncDispose]();
      await mock[Symbol.asyncDispose]();
      project[Symbol.dispose]();
    },
  };
}
