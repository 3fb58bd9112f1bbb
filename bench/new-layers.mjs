import { isNotFound, LABEL } from '../src/sandbox/docker/engine/engine.ts';

/** Returns a function that removes the layers made from now on, by any run on this engine, but for those in use. */
export async function watchLayers({ docker }) {
  const list = () => docker.listImages({ all: true, filters: { label: [`${LABEL}=layer`] } });
  const earlier = new Set((await list()).map(({ Id }) => Id));
  return async () => {
    const layers = [];
    for (const { Id } of await list()) if (!earlier.has(Id)) layers.push(await docker.getImage(Id).inspect());
    // An engine keeps a layer that has another on top of it.
    layers.sort((a, b) => b.RootFS.Layers.length - a.RootFS.Layers.length);
    for (const { Id, RepoTags } of layers) {
      for (const name of RepoTags?.length > 0 ? RepoTags : [Id]) {
        await docker
          .getImage(name)
          .remove()
          .catch((error) => isNotFound(error) || console.error(`A layer stays: ${error.message}`));
      }
    }
  };
}
