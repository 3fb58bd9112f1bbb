import { EnvironmentError } from '../core/errors.js';
import { lazy } from '../core/memoize.js';
import { WorkspaceBuilder } from '../environment/builder.js';
import type { LocalOptions, Services, Workspace } from '../environment/sandboxes.js';
import { boundLayers, DockerProvider } from '../sandbox/docker/provider.js';
import { runAttempt } from './attempt.js';
import type { Attempt, AttemptContext, AttemptResult, Executor } from './executor.js';

const MAX_ENGINE_RESTARTS = 3;

export interface LocalExecutor extends Executor {
  services: Services;
  /** With `workspace`, the attempt starts from that in place of what its settings would build. */
  execute(attempt: Attempt, context: AttemptContext, workspace?: Workspace): Promise<AttemptResult>;
}

/** Runs attempts on this machine's engine. */
export async function openLocalExecutor(
  options: LocalOptions,
  onProgress: (message: string) => void,
): Promise<LocalExecutor> {
  const host = await DockerProvider.connect(options.env, onProgress);
  const bounded = boundLayers(host, options.env, onProgress);
  const registries = lazy(async () =>
    (await import('../broker/egress/registries.js')).readHostRegistries(options.root, options.env),
  );
  const services: Services = { ...options, host, registries };
  const builder = new WorkspaceBuilder(services);

  /** An attempt that the engine's restart cut short goes on from its last checkpoint, and counts once. */
  async function execute(
    attempt: Attempt,
    context: AttemptContext,
    workspace?: Workspace,
  ): Promise<AttemptResult> {
    const given = workspace && {
      build: async ({ resume }: Attempt) => ({
        work: workspace,
        untouched: workspace,
        start: resume?.artifact ?? [],
      }),
    };
    let resume = attempt.resume?.remoteJob === undefined ? attempt.resume : undefined;
    const checkpoint: AttemptContext['checkpoint'] = (latest) => context.checkpoint((resume = latest));
    const warn = (message: string): void => context.emit({ type: 'notice', level: 'warning', message });
    for (let tries = 0; tries <= MAX_ENGINE_RESTARTS; tries++) {
      const { restarts } = host.watch;
      const result = await runAttempt(
        services,
        given ?? builder,
        { ...attempt, resume },
        { ...context, checkpoint },
      );
      if (!result.failure) return result;
      await host.watch.untilAnswering(context.signal, () =>
        warn('The engine does not answer. Waiting for it.'),
      );
      if (host.watch.restarts === restarts) return result;
      warn('The engine restarted. Going on in a new sandbox.');
    }
    throw new EnvironmentError(
      `The engine at ${host.engine.host} keeps restarting. Repair it and run again: finished work is kept.`,
    );
  }

  return { services, execute, [Symbol.asyncDispose]: () => bounded[Symbol.asyncDispose]() };
}
