/** Microsoft Entra ID, for an Azure OpenAI resource without a key. */
import { DefaultAzureCredential, getBearerTokenProvider } from '@azure/identity';
import { messageOf } from '../../protocol/error-details.js';
import { CallFailure } from './provider.js';

const SCOPE = 'https://cognitiveservices.azure.com/.default';

let tokens: (() => Promise<string>) | undefined;

/** The library keeps a token until it is about to expire. */
export async function azureToken(): Promise<string> {
  try {
    return await (tokens ??= getBearerTokenProvider(new DefaultAzureCredential(), SCOPE))();
  } catch (error) {
    throw new CallFailure('key', messageOf(error).split('\n', 2).join(' '));
  }
}
