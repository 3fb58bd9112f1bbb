import { findAccess } from './find-access.js';
import { liveClient } from './live-client.js';
import type { ModelClient } from './model-client.js';
import type { Access, Provider, Send } from './provider.js';
import { findTranscripts, replayClient } from './replay-client.js';
import { type ModelId, providerNamed, resolveModel } from './resolve-model.js';
import { SharedPause } from './shared-pause.js';
import type { Sleep } from './with-retries.js';

export type { ModelId };

export interface Models {
  /** Fills in the defaults. `model` may be written `provider/model`. */
  resolve(choice: { provider?: string; model?: string }): ModelId;
  /** Throws where a call could not even be sent. It uses no network. */
  checkAccess(id: ModelId): void;
  client(id: ModelId, conversation: string): ModelClient;
}

export interface ModelsOptions {
  env: Record<string, string>;
  /** A recorded run, or its `transcripts` folder, to take the replies from. */
  replayDirectory?: string;
  /** Replaces the wait between retries. */
  sleep?: Sleep;
}

export function openModels({ env, replayDirectory, sleep }: ModelsOptions): Models {
  const transcripts = replayDirectory === undefined ? undefined : findTranscripts(replayDirectory);
  const connections = new Map<Provider, Promise<Send>>();
  const pauses = new Map<Provider, SharedPause>();

  return {
    resolve: (choice) => resolveModel(choice, env),
    checkAccess(id) {
      if (!transcripts) findAccess(providerNamed(id.provider), env);
    },
    client(id, conversation) {
      if (transcripts) return replayClient(transcripts, conversation);
      const provider = providerNamed(id.provider);
      const connect = (access: Access): Promise<Send> => {
        const connection = connections.get(provider) ?? provider.connect(access, env);
        connections.set(provider, connection);
        return connection;
      };
      const pause = pauses.get(provider) ?? new SharedPause();
      pauses.set(provider, pause);
      return liveClient({ provider, model: id.model, env, connect, pause, sleep });
    },
  };
}
