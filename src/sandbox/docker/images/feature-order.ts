// Which features a dev container gets, with those that they depend on, and in which order they are installed.
import { featureReference } from '../../../manifest/devcontainer/feature-reference.js';
import { DevcontainerError } from '../../../manifest/devcontainer/fields.js';
import type { DevcontainerSettings } from '../../../manifest/manifest.js';
import type { FeatureSource } from './feature-sources.js';

const MAX_FEATURES = 60;

export interface Feature extends FeatureSource {
  reference: string;
  options: Record<string, string>;
}

interface Node extends Feature {
  /** Its id, and those that it had before it was renamed. */
  ids: string[];
  needs: Node[];
}

export async function featuresInOrder(
  { features, installOrder }: Pick<DevcontainerSettings, 'features' | 'installOrder'>,
  load: (reference: string) => Promise<FeatureSource>,
): Promise<Feature[]> {
  const nodes = new Map<string, Node>();
  async function add(reference: string, options: Record<string, string>): Promise<Node> {
    const source = await load(reference);
    // The same content with the same options is installed once, whatever it was called.
    const key = JSON.stringify([source.digest, Object.entries(options).sort(([a], [b]) => compare(a, b))]);
    if (nodes.has(key)) return nodes.get(key)!;
    if (nodes.size >= MAX_FEATURES)
      throw new DevcontainerError(
        `The dev container has over ${MAX_FEATURES} features, with those that they depend on.`,
        'Remove some, or build the image yourself and name it in sandbox.image.',
      );
    const id = idOf(reference);
    const earlierIds = (source.definition.legacyIds ?? []).map((name) => id.replace(/[^/]*$/, () => name));
    const node: Node = { ...source, reference, options, ids: [id, ...earlierIds], needs: [] };
    nodes.set(key, node);
    for (const [needed, itsOptions] of Object.entries(source.definition.dependsOn ?? {}))
      if (itsOptions) node.needs.push(await add(needed, itsOptions));
    return node;
  }
  for (const { reference, options } of features) await add(reference, options);
  return inRounds([...nodes.values()], installOrder.map(idOf));
}

/** Each round takes the features that wait for no other: the one that `preferred` lists first, or else all, by id. */
function inRounds(nodes: Node[], preferred: string[]): Node[] {
  const rankOf = ({ ids }: Node): number => {
    const index = preferred.findIndex((id) => ids.includes(id));
    return index === -1 ? preferred.length : index;
  };
  const waitsFor = (node: Node, other: Node): boolean =>
    node.needs.includes(other) ||
    (other !== node && (node.definition.installsAfter ?? []).some((each) => other.ids.includes(idOf(each))));
  const ordered: Node[] = [];
  let left = nodes.toSorted((a, b) => compare(a.ids[0]!, b.ids[0]!));
  while (left.length > 0) {
    const waiting = left;
    const ready = waiting.filter((node) => !waiting.some((other) => waitsFor(node, other)));
    if (ready.length === 0)
      throw new DevcontainerError(
        `These features wait for each other: ${left.map(({ reference }) => reference).join(', ')}.`,
        'Remove one link from their dependsOn or installsAfter.',
      );
    const best = Math.min(...ready.map(rankOf));
    ordered.push(...ready.filter((node) => rankOf(node) === best));
    left = left.filter((node) => !ordered.includes(node));
  }
  return ordered;
}

function idOf(reference: string): string {
  return featureReference(reference)?.id ?? reference;
}

function compare(a: string, b: string): number {
  return Number(a > b) - Number(a < b);
}
