import { EnvironmentError } from '../../errors.js';
import { SandboxHost } from '../../sandbox/sandbox-host.js';
import type { Attempt, AttemptContext, AttemptResult, Executor } from '../executor.js';
import { boundLayers } from '../maintenance/bound-layers.js';
import { lazy } from '../memoize.js';
import type { Workspace } from './open-sandbox.js';
import { runAttempt } from './run-attempt.js';
import type { LocalOptions, Services } from './services.js';
import { WorkspaceBuilder } from './workspace-builder.js';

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
  const host = await SandboxHost.connect(options.env, onProgress);
  const bounded = boundLayers(host, options.env, onProgress);
  const registries = lazy(async () =>
    (await import('../../broker/egress/registries.js')).readHostRegistries(options.root, options.env),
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
