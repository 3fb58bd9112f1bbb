import type { Attempt } from '../attempt/executor.js';
import { EnvironmentError, UsageError } from '../core/errors.js';
import { printableLine } from '../core/text.js';
import { type Manifest, type Stream, usesGateway } from '../manifest/manifest.js';
import { messageOf } from '../protocol/error-details.js';
import type { Hooks } from '../protocol/hooks.js';
import { someOf } from '../protocol/wording.js';
import { SecretScanner } from '../workspace/secret-scanner.js';
import { GATEWAY_PROVIDERS } from './gateway/request.js';
import { checkPriced } from './prices.js';
import type { ModelId, Models } from './providers/models.js';
import { modelKeysIn, Redactor } from './redactor.js';

export function redactorFor(env: Record<string, string>, passed: string[]): Redactor {
  const keys = new Redactor(modelKeysIn(env)).secrets;
  const leak = passed.find((name) =>
    keys.some((key) => Object.hasOwn(env, name) && env[name]!.includes(key)),
  );
  if (leak)
    throw new UsageError(
      `sandbox.passEnv names ${leak}, which holds a model key. No key enters a sandbox: remove it from passEnv.`,
    );
  return new Redactor([...keys, ...passed.flatMap((name) => (Object.hasOwn(env, name) ? env[name]! : []))]);
}

/** Fails before any work where a stream's model cannot be called or paid for. Returns what the user should know. */
export async function checkModels(
  models: Models,
  manifest: Manifest,
  streams: Stream[],
  isReplay: boolean,
): Promise<Set<string>> {
  const notices = new Set<string>();
  for (const stream of streams) {
    if (usesGateway(stream)) {
      if (isReplay)
        throw new UsageError(
          `The stream ${stream.id} sets sandbox.modelGateway, whose calls cannot be replayed. Run it without --replay.`,
        );
      for (const { notice } of gatewayModels(models)) if (notice) notices.add(notice);
    }
    const ids = modelsOf(models, stream);
    for (const id of ids) {
      models.checkAccess(id);
      if (id.notice) notices.add(id.notice);
    }
    if (!isReplay) for (const budget of [manifest.budget, stream.budget]) await checkPriced(ids, budget);
  }
  return notices;
}

/** Model hooks are promised every call, and the gateway's are not in their form. */
export function refuseHooksBesideGateway(hooks: Hooks = {}, streams: Stream[]): void {
  const stream = streams.find(usesGateway);
  if (
    !stream ||
    !(hooks.validators?.length || 'beforeModel' in hooks || 'afterModel' in hooks || 'onModelError' in hooks)
  )
    return;
  throw new UsageError(
    `The stream ${stream.id} sets sandbox.modelGateway, whose calls model hooks and validators cannot see. Leave out one or the other.`,
  );
}

/** The default model of each provider that the gateway can call. Throws where there is none. */
export function gatewayModels(models: Models): ModelId[] {
  const reasons: string[] = [];
  const usable = GATEWAY_PROVIDERS.flatMap((provider) => {
    try {
      const id = models.resolve({ provider });
      models.checkAccess(id);
      return [id];
    } catch (error) {
      reasons.push(messageOf(error));
      return [];
    }
  });
  if (usable.length > 0) return usable;
  throw new EnvironmentError(`sandbox.modelGateway needs one of its two providers. ${reasons.join(' ')}`);
}

/** The models that a stream may call: its agent's and its reviewers'. */
export function modelsOf(models: Models, stream: Stream): ModelId[] {
  const { review, consensus, reviewModel } = stream.checks;
  return [
    ...(stream.plan === undefined ? [] : [modelFor(models, stream)]),
    ...(review === 'off' && consensus === 'off' ? [] : [modelFor(models, stream, reviewModel)]),
  ];
}

/** The stream's model, or `other`, which is of the stream's provider unless it is written `provider/model`. */
export function modelFor(models: Models, stream: Stream, other?: string): ModelId {
  if (other === undefined) return models.resolve(stream);
  return models.resolve({ model: other, provider: other.includes('/') ? undefined : stream.provider });
}

/** Shorter ones are stand-ins for local servers, such as `not-needed`, which a README may well quote. */
const SHORTEST_KEY = 20;
const MAX_SHOWN = 5;

/** Stops the run before a model key can enter a container by way of the manifest or a project file. */
export async function refuseModelKeys(
  { stream, snapshot }: Attempt,
  env: Record<string, string>,
): Promise<void> {
  const keys = modelKeysIn(env).filter((key) => key.length >= SHORTEST_KEY);
  const scanner = new SecretScanner(keys);
  const { sandbox, setup, build, commands, verify, plan } = stream;
  const fields = { 'sandbox.env': sandbox.env, setup, build, commands, verify, plan };
  for (const [field, value] of Object.entries(fields))
    if (scanner.isInText(JSON.stringify(value ?? '')))
      throw new UsageError(
        `${field} of the stream ${stream.id} holds a model key. No key enters a sandbox: remove it from the manifest.`,
      );
  const paths = await snapshot.pathsHolding(keys);
  if (paths.length > 0)
    throw new UsageError(
      `A model key is in ${printableLine(someOf(paths, MAX_SHOWN))}. ` +
        'No key enters a sandbox: move it to .env, or add the file to sandbox.hide.',
    );
}
