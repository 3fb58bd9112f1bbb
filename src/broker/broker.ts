import { EnvironmentError, UsageError } from '../core/errors.js';
import type { StepContext } from '../core/events.js';
import { SHORTEST_SECRET } from '../core/secret-forms.js';
import { printableLine } from '../core/text.js';
import { type Budget, type Job, usesGateway } from '../manifest/manifest.js';
import { messageOf } from '../protocol/error-details.js';
import type { Hooks } from '../protocol/hooks.js';
import { someOf } from '../protocol/wording.js';
import { SecretScanner } from '../workspace/secret-scanner.js';
import type { Snapshot } from '../workspace/snapshot.js';
import { type Conversation, type ConversationSpec, openConversation } from './conversation.js';
import type { GatewayOptions } from './gateway/forward.js';
import type { Gateway } from './gateway/gateway.js';
import { GATEWAY_PROVIDERS } from './gateway/request.js';
import { Meter } from './metering.js';
import { PROVIDERS } from './providers/catalog.js';
import { type ModelId, type Models, openModels } from './providers/models.js';
import { proxyDispatcher } from './providers/proxy-dispatcher.js';
import { modelKeysIn, Redactor } from './redactor.js';

/** Shorter keys are placeholders for local servers, such as `not-needed`, which a README may well quote. */
const SHORTEST_REAL_KEY = 20;

export interface BrokerOptions {
  /** The variables that sandboxes get from this machine. Their values are redacted as keys are. */
  passEnv?: string[];
  /** For all calls together. */
  budget?: Budget;
  /** A recorded run to take the replies from. */
  replay?: string;
  /** The most output tokens of one reply. */
  maxReplyTokens?: number;
  hooks?: Hooks;
  /** Throws for a model that may not be called. */
  checkModel?(id: ModelId): void;
}

/** The only holder of model keys. Sandboxes reach models through it, and everything else gets its redactor. */
export class Broker {
  /** The environment without the model keys. */
  readonly settings: Record<string, string>;
  readonly redactor: Redactor;
  readonly meter: Meter;
  readonly #env: Record<string, string>;
  readonly #models: Models;

  constructor(
    env: Record<string, string>,
    private readonly options: BrokerOptions = {},
    models = openModels({ env, replayDirectory: options.replay }),
  ) {
    this.#env = env;
    this.#models = models;
    this.settings = withoutModelKeys(env);
    this.redactor = redactorFor(env, options.passEnv ?? []);
    this.meter = new Meter(options.budget ?? {}, options.maxReplyTokens);
  }

  /** A broker with a budget and secrets of its own. It shares this one's provider clients, and so their rate limits. */
  derive(options: BrokerOptions): Broker {
    return new Broker(this.#env, options, this.#models);
  }

  /** The chosen model. `other` replaces it, and belongs to the same provider unless it is written `provider/model`. */
  resolve(choice: Pick<Job, 'provider' | 'model'>, other?: string): ModelId {
    if (other === undefined) return this.#models.resolve(choice);
    return this.#models.resolve({
      model: other,
      provider: other.includes('/') ? undefined : choice.provider,
    });
  }

  /** The models that a job names: its agent's and its reviewers'. */
  modelsOf(job: Job): ModelId[] {
    const { review, consensus, reviewModel } = job.checks;
    return [
      ...(job.plan === undefined ? [] : [this.resolve(job)]),
      ...(review === 'off' && consensus === 'off' ? [] : [this.resolve(job, reviewModel)]),
    ];
  }

  /** Throws if the model is forbidden or has no key. It uses no network. */
  checkAccess(id: ModelId): void {
    this.options.checkModel?.(id);
    this.#models.checkAccess(id);
  }

  /** Returns the models that the job may call. Throws if one is not accessible, or lacks a price that a budget needs. */
  async checkModels(job: Job): Promise<ModelId[]> {
    const isReplay = this.options.replay !== undefined;
    if (isReplay && usesGateway(job))
      throw new UsageError(
        `The stream ${job.id} sets sandbox.modelGateway, whose calls cannot be replayed. Run it without --replay.`,
      );
    const throughGateway = usesGateway(job) ? this.#gatewayModels() : [];
    const named = this.modelsOf(job);
    for (const id of named) this.checkAccess(id);
    for (const id of isReplay ? [] : named) await this.meter.checkPriced(job, id);
    return [...throughGateway, ...named];
  }

  converse(spec: ConversationSpec, context: StepContext): Conversation {
    const { meter, redactor } = this;
    const client = this.#models.client(spec.id, spec.name);
    return openConversation(spec, { client, meter, redactor, hooks: this.options.hooks }, context);
  }

  /** The model APIs for one sandbox whose commands call them. */
  async openGateway(spender: GatewayOptions['spender'], emit: StepContext['emit']): Promise<Gateway> {
    const { meter, redactor } = this;
    const env = this.#env;
    const { Gateway } = await import('./gateway/gateway.js');
    const dispatcher = await proxyDispatcher(env);
    return new Gateway({
      spender,
      env,
      meter,
      redactor,
      dispatcher,
      emit,
      checkAccess: (id) => this.checkAccess(id),
    });
  }

  /** Stops the run before a model key can enter a container by way of the manifest or a project file. */
  async refuseKeys(job: Job, snapshot: Pick<Snapshot, 'pathsHolding'>): Promise<void> {
    const keys = modelKeysIn(this.#env).filter((key) => key.length >= SHORTEST_REAL_KEY);
    const scanner = new SecretScanner(keys);
    const { sandbox, setup, build, commands, verify, plan } = job;
    const fields = {
      'sandbox.env': sandbox.env,
      'sandbox.dockerfile': sandbox.dockerfileOptions,
      'sandbox.services': sandbox.services,
      setup,
      build,
      commands,
      verify,
      plan,
    };
    for (const [field, value] of Object.entries(fields)) {
      if (!scanner.isInText(JSON.stringify(value ?? ''))) continue;
      throw new UsageError(
        `${field} of the stream ${job.id} holds a model key. No key enters a sandbox: remove it from the manifest.`,
        { problem: { code: 'key_in_manifest', cause: `${job.id} holds a model key.`, subject: field } },
      );
    }

    const paths = await snapshot.pathsHolding(keys);
    if (paths.length === 0) return;
    throw new UsageError({
      code: 'key_in_files',
      cause: `A model key is in ${printableLine(someOf(paths))}.`,
      remedy: 'No key enters a sandbox: move it to .env, or add the file to sandbox.hide.',
    });
  }

  /** The default model of each provider that the gateway has a key for. Throws if there is none. */
  #gatewayModels(): ModelId[] {
    const reasons: string[] = [];
    const usable = GATEWAY_PROVIDERS.flatMap((provider) => {
      try {
        const id = this.resolve({ provider });
        this.#models.checkAccess(id);
        return [id];
      } catch (error) {
        reasons.push(messageOf(error));
        return [];
      }
    });
    if (usable.length > 0) return usable;
    throw new EnvironmentError(`sandbox.modelGateway needs one of its two providers. ${reasons.join(' ')}`);
  }
}

function redactorFor(env: Record<string, string>, passed: string[]): Redactor {
  const keys = new Redactor(modelKeysIn(env)).secrets;
  const set = passed.filter((name) => Object.hasOwn(env, name));
  const leak = set.find((name) => keys.some((key) => env[name]!.includes(key)));
  if (leak)
    throw new UsageError(
      `sandbox.passEnv names ${leak}, which holds a model key. No key enters a sandbox: remove it from passEnv.`,
    );
  return new Redactor([...keys, ...set.map((name) => env[name]!)]);
}

/** A value too short to be a real key is kept, because `passEnv` may name it. */
function withoutModelKeys(env: Record<string, string>): Record<string, string> {
  const keyNames = PROVIDERS.flatMap((provider) => provider.keyNames);
  return Object.fromEntries(
    Object.entries(env).filter(
      ([name, value]) => !keyNames.includes(name) || value.trim().length < SHORTEST_SECRET,
    ),
  );
}
