import type { ModelId, Models } from '../broker/models/open-models.js';
import type { Stream } from '../manifest/manifest.js';

/** The stream's model, or `other`, which is of the stream's provider unless it is written `provider/model`. */
export function modelFor(models: Models, stream: Stream, other?: string): ModelId {
  if (other === undefined) return models.resolve(stream);
  return models.resolve({ model: other, provider: other.includes('/') ? undefined : stream.provider });
}
