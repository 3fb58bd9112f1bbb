import { UsageError } from '../core/errors.js';
import type { Stream } from '../manifest/manifest.js';

/** The context window of a stream's model. The manifest asks only about large streams, so the imports are lazy. */
export async function contextWindowOf(
  stream: Pick<Stream, 'provider' | 'model' | 'prices'>,
): Promise<number | undefined> {
  const [{ openModels }, { modelFacts }] = await Promise.all([
    import('./providers/models.js'),
    import('./prices.js'),
  ]);
  try {
    return (await modelFacts(openModels({ env: {} }).resolve(stream), stream.prices)).contextWindow;
  } catch (error) {
    // An unusable model is reported later, when the run checks its models.
    if (error instanceof UsageError) return undefined;
    throw error;
  }
}
