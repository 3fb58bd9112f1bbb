import { parseManifest } from '../../src/manifest/loader.js';
import { tempProject } from './temp-project.js';

export const CONFIG = '.devcontainer/devcontainer.json';

/** A project with `config` as its devcontainer.json. `load` gives its one stream, or else the problems as `refusal`. */
export function devcontainerProject(config, files = {}, options = {}) {
  const text = typeof config === 'string' ? config : JSON.stringify(config);
  const project = tempProject({ ...(config !== undefined && { [CONFIG]: text }), ...files }, options);
  async function load({ sandbox, own, ...top } = {}) {
    const streams = { s: { commands: 'make', verify: 'make', ...own } };
    const input = { ...top, sandbox: { devcontainer: true, ...sandbox }, streams };
    try {
      const { manifest, warnings } = await parseManifest(input, { root: project.root });
      return { ...manifest.streams[0], warnings: warnings.join('\n') };
    } catch (error) {
      if (!error.problems) throw error;
      return { refusal: error.problems.map(({ message, remedy }) => `${message} ${remedy}`).join('\n') };
    }
  }
  return { ...project, load };
}

export async function loadDevcontainer(config, files, manifest) {
  using project = devcontainerProject(config, files);
  return await project.load(manifest);
}
