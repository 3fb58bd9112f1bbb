// The runner's job in a benchmark task's own container. One runner serves each visit: the agent's, or the tests'.
import { existsSync, lstatSync, readFileSync } from 'node:fs';
import type { VisitParams } from '../../protocol/calls.js';
import type { RunnerChannel } from '../../protocol/channel.js';
import { CONTAINER } from '../../protocol/container-layout.js';
import { ignoredBy } from '../../protocol/ignore-rules.js';
import { ownershipExcept } from '../../protocol/ownership.js';
import { ChangeTracker } from '../change-tracker.js';
import { proveProtection } from '../isolation.js';
import { commandEnvironment, openPorts, serveCommands } from '../session.js';
import { killAllBut, RUNNER_TITLE } from '../shell/process-tree.js';
import { Shell } from '../shell/shell.js';
import { surveyProject } from './survey.js';

/** Starts answering the supervisor's calls, unless a protection does not hold. Returns those that do not. */
export async function startVisit(channel: RunnerChannel, params: VisitParams): Promise<string[]> {
  const { folder: root, protectedSample } = params;
  const faults = protectedSample === undefined ? [] : proveProtection(`${root}/${protectedSample}`);
  if (faults.length > 0) return faults;

  const env = taskEnvironment(params);
  const shell = new Shell(root, env);
  shell.isolatesCommands = true;
  const ownership = ownershipExcept(params.protects);
  const byRules = ignoredBy(params.ignoreRules);
  // An agent may make a Python environment under any name.
  const isIgnored = (path: string, isFolder: boolean): boolean =>
    byRules(path, isFolder) || (isFolder && existsSync(`${root}/${path}/pyvenv.cfg`));
  const ended = new AbortController();
  const proxy = await openPorts(channel, params);
  serveCommands(
    channel,
    { root, env, ownership, isIgnored, isTask: true, ended: ended.signal },
    shell,
    proxy,
  );

  // The runner was copied in when the container was made, so whatever changed after it is the agent's work.
  const since = lstatSync(CONTAINER.runner).ctimeMs;
  const watch = { watched: params.watched ?? [], scratch: [], ownsIgnored: [], since };
  const tracker = new ChangeTracker(root, ownershipExcept([]), isIgnored, watch);
  // No patch can hold a socket, and one that a test left must not cost the agent its patch.
  channel.handle('changes', (maxFiles) => ({ result: { ...tracker.changes(maxFiles), special: [] } }));
  channel.handle('survey', (request) => ({ result: surveyProject(root, env, request) }));
  // A task may ask for a server to be left running, so only a visit that collects a patch ends processes.
  channel.handle('stop', () => (params.endsProcesses ? killAllBut(RUNNER_TITLE) : undefined));

  // The runner stays as long as such a server writes to its pipes, since closing them would end the server.
  void channel.closed.then(() => {
    ended.abort();
    shell.close();
  });
  return [];
}

function taskEnvironment(params: VisitParams): NodeJS.ProcessEnv {
  const env = commandEnvironment(params);
  // These two were emptied for the runner.
  for (const name of ['NODE_OPTIONS', 'LD_PRELOAD']) if (!env[name]) delete env[name];
  // The broker knows neither the services' names nor those that the task has added.
  if (params.network) env.no_proxy = env.NO_PROXY = [env.no_proxy, ...localNames()].join(',');
  return env;
}

function localNames(): string[] {
  const lines = existsSync('/etc/hosts') ? readFileSync('/etc/hosts', 'utf8').split('\n') : [];
  return lines.flatMap((line) => line.replace(/#.*/, '').trim().split(/\s+/).slice(1));
}
