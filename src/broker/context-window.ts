import { UsageError } from '../core/errors.js';
import type { Stream } from '../manifest/manifest.js';

/** For the manifest's context budget, which asks only about large streams. So nothing is loaded until then. */
export async function contextWindowOf(
  stream: Pick<Stream, 'provider' | 'model'>,
): Promise<number | undefined> {
  const [{ openModels }, { modelFacts }] = await Promise.all([
    import('./providers/models.js'),
    import('./prices.js'),
  ]);
  try {
    return (await modelFacts(openModels({ env: {} }).resolve(stream))).contextWindow;
  } catch (error) {
    // A model that cannot be used has no window, and the run says why.
    if (error instanceof UsageError) return undefined;
    throw error;
  }
}
