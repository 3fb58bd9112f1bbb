import { connectEngine, findEngine } from '../sandbox/docker/engine/connect.js';
import type { Engine, EngineOptions } from '../sandbox/docker/engine/engine.js';

export { stopPrivateEngine } from '../sandbox/docker/engine/private-engine.js';

export type EngineFacts = Omit<Engine, 'docker' | 'traits'>;

/** The engine that a run would use, or why none answers. Only with `start` is a private one started. */
export async function describeEngine(
  start: boolean,
  options: EngineOptions,
): Promise<{ engine?: EngineFacts; refusals: string[] }> {
  const { engine, refusals } = start
    ? { engine: await connectEngine(options), refusals: [] }
    : await findEngine(options.env);
  if (!engine) return { refusals };
  const { docker: _client, traits: _traits, ...facts } = engine;
  return { engine: facts, refusals };
}
