// `sandbox.services`: what a stream's settings ask of the provider, and what its commands and its agent are told.
import { noticesTo, type Phase, type StepContext } from '../core/events.js';
import type { SandboxSettings } from '../manifest/manifest.js';
import type { Network, ServicesSpec } from '../sandbox/provider.js';

const MAX_START_MS = 180_000;

export function servicesSpec(
  { sandbox, timeoutMs = MAX_START_MS }: { sandbox: SandboxSettings; timeoutMs?: number },
  phase: Phase,
  context: StepContext,
): ServicesSpec | undefined {
  if (!sandbox.services || Object.keys(sandbox.services).length === 0) return undefined;
  return {
    byName: sandbox.services,
    env: sandbox.env,
    startMs: Math.min(timeoutMs, MAX_START_MS),
    onProgress: noticesTo(context),
    onStarted: (containerId, image) => context.emit({ type: 'sandbox_started', phase, containerId, image }),
  };
}

/** `network`, with clients told to reach the services directly. The broker could not find them. */
export function bypassingProxy(network: Network, { byName }: ServicesSpec): Network {
  const direct = [network.env.no_proxy ?? [], ...Object.keys(byName)].flat().join(',');
  return {
    serve: (channel) => network.serve(channel),
    files: network.files,
    env: { ...network.env, no_proxy: direct, NO_PROXY: direct },
  };
}
