import { connectEngine, findEngine } from '../sandbox/docker/engine/connect.js';
import type { Engine, EngineOptions, KernelLimit } from '../sandbox/docker/engine/engine.js';

export { stopPrivateEngine } from '../sandbox/docker/engine/private-engine.js';

export interface EngineFacts extends Pick<
  Engine,
  'host' | 'id' | 'flavour' | 'isLocal' | 'isPrivate' | 'architecture' | 'cpus' | 'runtimes'
> {
  supports: Record<KernelLimit, boolean>;
}

/** The engine that a run would use, or why none answers. Only with `start` is a private one started. */
export async function describeEngine(
  start: boolean,
  options: EngineOptions,
): Promise<{ engine?: EngineFacts; refusals: string[] }> {
  const { engine, refusals } = start
    ? { engine: await connectEngine(options), refusals: [] }
    : await findEngine(options.env);
  if (!engine) return { refusals };
  const { host, id, flavour, isLocal, isPrivate, architecture, cpus, runtimes } = engine;
  const supports = await engine.claimedLimits();
  return {
    engine: { host, id, flavour, isLocal, isPrivate, architecture, cpus, supports, runtimes },
    refusals,
  };
}
