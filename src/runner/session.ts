import { Console } from 'node:console';
import { resolve } from 'node:path';
import { type AgentTask, historyOf } from '../protocol/agent.js';
import type { Channel } from '../protocol/channel.js';
import type { CommandResult } from '../protocol/command.js';
import { CONTAINER } from '../protocol/container-layout.js';
import { ignoredBy } from '../protocol/ignore-rules.js';
import { isReservedPath, type Ownership, ownershipOf } from '../protocol/ownership.js';
import { programIn } from '../protocol/program-in.js';
import {
  type ExecParams,
  type FileCall,
  GATEWAY_PORT,
  type InitParams,
  type WriteParams,
} from '../protocol/runner-calls.js';
import { ChangeTracker } from './files/change-tracker.js';
import { sealSetupResult } from './files/seal.js';
import { accessFile, copyFiles, readChunk, removePaths, writeChunk } from './files/transfer.js';
import { modelClient } from './model-client.js';
import { Shell } from './shell/shell.js';

const EVERYTHING: Ownership = {
  owns: () => true,
  ownsFolder: () => true,
  reachesInto: (folder) => !isReservedPath(folder),
};

/** Readies the workspace and starts answering the supervisor's calls. */
export async function startSession(channel: Channel, root: string, params: InitParams): Promise<void> {
  const env = commandEnvironment(params);
  const shell = new Shell(root, env);
  const ownership = params.role === 'setup' ? EVERYTHING : ownershipOf(params.owns);
  const isIgnored = ignoredBy(params.ignoreRules);
  removePaths(root, params.remove.files, params.remove.folders);
  if (params.role === 'stream') copyFiles([...params.watched, ...params.scratch], root, CONTAINER.baseline);
  const tracker = new ChangeTracker(root, ownership, isIgnored, params);
  const proxy = params.network ? await (await import('./proxy.js')).startProxy(channel) : undefined;
  if (params.gateway) await (await import('./proxy.js')).carryPort(channel, 'gateway', GATEWAY_PORT);

  channel.handle('exec', async (call, stdin) => {
    const { command, ...options } = call as ExecParams;
    const { stdout, stderr, ...status } = await shell.run(command, {
      ...options,
      stdin: stdin.length > 0 ? stdin : undefined,
    });
    return { result: { ...status, stdoutBytes: stdout.length }, body: Buffer.concat([stdout, stderr]) };
  });
  channel.handle('read', (call) => {
    const { path, offset } = call as { path: string; offset: number };
    return { body: readChunk(resolve(root, path), offset) };
  });
  channel.handle('write', (call, chunk) =>
    writeChunk(resolve(root, (call as WriteParams).path), call as WriteParams, chunk),
  );
  channel.handle('file', (call, chunk) =>
    accessFile(resolve(root, (call as FileCall).path), call as FileCall, chunk),
  );
  channel.handle('remove', (call) => {
    const { files, folders } = call as InitParams['remove'];
    removePaths(root, files, folders);
  });
  channel.handle('stop', () => shell.stopEverything());
  channel.handle('changes', (maxFiles) => ({ result: tracker.changes(maxFiles as number) }));
  channel.handle('discarded', (max) => ({ result: tracker.discarded(max as number) }));
  channel.handle('seal', () => sealSetupResult(root));
  channel.handle('agent', async (task) => {
    // The project's tools run in this process, and should see what its commands see.
    Object.assign(process.env, env);
    // Stdout is the channel, so what they print must go elsewhere.
    globalThis.console = new Console(process.stderr);
    const { runAgent } = await import('./agent/run-agent.js');
    const result = await runAgent(task as AgentTask, {
      root,
      env,
      ownership,
      isIgnored,
      shell: async (command, options) => withRefusals(await shell.run(command, options), proxy?.refusals),
      callModel: modelClient(channel, historyOf((task as AgentTask).resume)),
      async newSyntaxErrors(path, before, after) {
        const contents = Buffer.concat([before, after]);
        return (await channel.call('syntax', { path, beforeBytes: before.length }, contents))
          .result as string;
      },
      askSupervisor: async (method, question) => (await channel.call(method, question)).result,
      report: (activity) => channel.notify('activity', activity),
    });
    return { result };
  });
}

function withRefusals(result: CommandResult, refusals: Set<string> | undefined): CommandResult {
  const notes = Array.from(refusals ?? [], (reason) => Buffer.from(`\n${reason}\n`));
  refusals?.clear();
  return { ...result, stderr: Buffer.concat([result.stderr, ...notes]) };
}

function commandEnvironment({ env, pathPrefix, nodeOptions }: InitParams): NodeJS.ProcessEnv {
  // The container's entry point set some of the image's variables aside, so that they do not act on the runner.
  const fromImage = Object.entries(process.env).map(
    ([name, value]) => [name.replace(/^ORCHEX_ASIDE_/, ''), value] as const,
  );
  const merged: NodeJS.ProcessEnv = { ...Object.fromEntries(fromImage), ...env };
  if (nodeOptions) merged.NODE_OPTIONS = `${merged.NODE_OPTIONS ?? ''} ${nodeOptions}`.trim();
  const searchPath = [...pathPrefix, merged.PATH].join(':');
  const git = programIn(searchPath.split(':'), 'git');
  return git
    ? { ...merged, PATH: `${CONTAINER.gitShimFolder}:${searchPath}`, ORCHEX_GIT: git }
    : { ...merged, PATH: searchPath };
}
