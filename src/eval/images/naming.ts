// The names of instances' images: the official ones, and those that are built here.
import { shortDigest } from '../../core/files.js';
import { count, someOf } from '../../protocol/wording.js';

export interface ImageNaming {
  /** `swebench` by default. Empty or `none` for images that are built locally. */
  namespace?: string;
  /** `x86_64` by default, or `arm64`. */
  arch?: string;
  tag?: string;
}

const OFFICIAL_NAME = /^(?:(.+)\/)?sweb\.eval\.(x86_64|arm64)\.([^/:@]+)(?::([^/:@]+))?$/;
const BUILT_PREFIX = 'orchex-sandbox/built.';

export function isLocalNamespace(namespace: string | undefined): boolean {
  return namespace === '' || namespace === 'none';
}

export function deriveImage(
  { id }: { id: string },
  { namespace = 'swebench', arch = 'x86_64', tag = 'latest' }: ImageNaming = {},
): string {
  const name = `sweb.eval.${arch}.${id.toLowerCase()}`;
  return `${isLocalNamespace(namespace) ? name : `${namespace}/${name.replaceAll('__', '_1776_')}`}:${tag}`;
}

/** A name with a digest stands for one image, so it does not count. */
export function isOfficialName(name: string): boolean {
  return OFFICIAL_NAME.test(name);
}

/** An official name with the parts that `naming` sets replaced. Any other name stays as it is. */
export function renamed(name: string, naming: ImageNaming): string {
  const [, namespace = 'none', arch, id, tag] = OFFICIAL_NAME.exec(name) ?? [];
  if (id === undefined || (naming.namespace ?? naming.arch ?? naming.tag) === undefined) return name;
  return deriveImage(
    { id: id.replaceAll('_1776_', '__') },
    { namespace: naming.namespace ?? namespace, arch: naming.arch ?? arch, tag: naming.tag ?? tag },
  );
}

/** `inputs` is a digest of all that the image is made from. */
export function builtName(id: string, architecture: string, inputs: string): string {
  // An id may hold runs of separators that an image's name may not.
  const name = id
    .toLowerCase()
    .replace(/[._-]+$/, '')
    .replace(/[._-]{2,}/g, '__');
  return `${BUILT_PREFIX}${architecture}.${name}:${shortDigest(id, inputs)}`;
}

/** A line for the summary, if any trial ran on an image that was built here. */
export function builtImagesNote(trials: { instanceId: string; image?: { name: string } }[]): string[] {
  const built = trials.filter(({ image }) => image?.name.startsWith(BUILT_PREFIX));
  const ids = [...new Set(built.map(({ instanceId }) => instanceId))];
  if (ids.length === 0) return [];
  return [
    `${count(ids.length, 'instance')} ran on images that were built here, not the official ones: ${someOf(ids)}`,
  ];
}
