import { existsSync, statSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { StreamError, UsageError } from '../../core/errors.js';
import type { Message, ModelRequest } from '../../protocol/model.js';
import type { ModelClient } from './provider.js';
import type { Transcript } from './transcript.js';

export interface ReplayClient extends ModelClient {
  /** Whether the recorded run asked for a summary after its reply to this request. */
  wasLong(request: ModelRequest): Promise<boolean>;
  /** Whether the recorded run asked the agent if it was done, after these messages. */
  wasQuestioned(messages: Message[]): Promise<boolean>;
}

export function isReplay(client: ModelClient): client is ReplayClient {
  return 'wasLong' in client;
}

/** Accepts a run's directory or its `transcripts` folder. */
export function findTranscripts(directory: string): string {
  const found = [resolve(directory, 'transcripts'), resolve(directory)].find(
    (path) => existsSync(path) && statSync(path).isDirectory(),
  );
  if (found) return found;
  throw new UsageError(
    `Cannot replay ${directory}: it is not a directory. Name a run under .orchex/runs/, or a folder of .jsonl transcripts.`,
  );
}

/**
 * Serves a conversation's recorded replies. The number of replies in the request selects the next one, so a
 * resumed conversation continues where it stopped.
 */
export function replayClient(transcripts: string, conversation: string): ReplayClient {
  if (basename(conversation) !== conversation) {
    throw new UsageError(
      `Cannot replay ${JSON.stringify(conversation)}: a conversation's name cannot be a path.`,
    );
  }
  const path = join(transcripts, `${conversation}.jsonl`);
  let loading: Promise<Transcript> | undefined;
  const transcript = (): Promise<Transcript> =>
    (loading ??= import('./transcript.js').then(({ readTranscript }) => readTranscript(path)));

  return {
    wasLong: async (request) => (await transcript()).summarisedAfter.has(positionOf(request)),
    wasQuestioned: async (messages) => (await transcript()).questionedAfter.has(positionOf({ messages }) - 1),
    async complete(request, options) {
      const { replies } = await transcript();
      options.signal.throwIfAborted();
      const position = positionOf(request);
      const reply = replies[position];
      if (!reply) {
        throw new StreamError(
          'environment',
          `The replay ran out: reply ${position + 1} is needed, and ${path} holds ${replies.length}. Add one, or run without --replay.`,
        );
      }
      if (reply.message.text) options.onText?.(reply.message.text);
      return reply;
    },
  };
}

function positionOf({ messages }: Pick<ModelRequest, 'messages'>): number {
  return messages.filter(({ role }) => role === 'assistant').length;
}
