/** Claude on Amazon Bedrock and Google's Vertex AI. Their SDKs find the machine's credentials, and sign each call. */
import { APIError } from '@anthropic-ai/sdk';
import { type MessagesClient, CLIENT_OPTIONS, sendWith } from './anthropic.js';
import { openConnection } from './connection.js';
import { type Access, CallFailure, type Relay, type Send } from './provider.js';

export type Cloud = 'bedrock' | 'vertex';

/** How the SDKs say that no source of their chain had credentials, or that those have expired. */
const NO_CREDENTIALS = /credentials|SSO session|invalid_grant/i;

export async function connect(cloud: Cloud, access: Access, env: Record<string, string>): Promise<Send> {
  return sendWith(
    await openClient(cloud, access, env),
    await openConnection(access.baseUrl, env),
    credentialFailure,
  );
}

/** For the gateway. The SDK turns a call of the Messages API into the cloud's own, and its reply back. */
export async function relay(cloud: Cloud, access: Access, env: Record<string, string>): Promise<Relay> {
  const client = await openClient(cloud, access, env);
  return async (path, body, options) => {
    try {
      return await client.post(path, { ...options, body }).asResponse();
    } catch (error) {
      if (credentialFailure(error)) return new Response(null, { status: 401 });
      if (!(error instanceof APIError) || !error.status) throw error;
      const { status, headers: given, message } = error as APIError<number, Headers>;
      const retryAfter = given.get('retry-after');
      return Response.json(
        { type: 'error', error: { type: status < 500 ? 'invalid_request_error' : 'api_error', message } },
        { status, headers: retryAfter ? { 'retry-after': retryAfter } : {} },
      );
    }
  };
}

async function openClient(
  cloud: Cloud,
  { key, baseUrl: baseURL, region }: Access,
  env: Record<string, string>,
): Promise<MessagesClient> {
  if (cloud === 'bedrock') {
    const { AnthropicBedrock } = await import('@anthropic-ai/bedrock-sdk');
    return new AnthropicBedrock({ ...CLIENT_OPTIONS, baseURL, awsRegion: region, apiKey: key });
  }
  const { AnthropicVertex } = await import('@anthropic-ai/vertex-sdk');
  const projectId = env.ANTHROPIC_VERTEX_PROJECT_ID || env.GOOGLE_CLOUD_PROJECT || null;
  return new AnthropicVertex({ ...CLIENT_OPTIONS, baseURL, region, projectId });
}

function credentialFailure(error: unknown): CallFailure | undefined {
  if (error instanceof APIError && error.status) return undefined;
  for (let cause = error; cause instanceof Error; cause = cause.cause)
    if (NO_CREDENTIALS.test(cause.message) || cause.message.includes('No projectId'))
      return new CallFailure('key', cause.message.split('\n', 1)[0]!);
  return undefined;
}
