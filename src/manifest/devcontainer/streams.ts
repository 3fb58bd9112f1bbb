/** Lays each stream's dev container under the manifest's own settings. */
import { basename } from 'node:path';
import { remember } from '../../core/memoize.js';
import { DiskView } from '../../workspace/disk.js';
import { FileListing } from '../../workspace/file-listing.js';
import type { Stream } from '../manifest.js';
import type { ReportProblem } from '../problems.js';
import type { ProjectFiles } from '../project-files.js';
import type { ResolvedStream } from '../resolver.js';
import type { ManifestInput, SandboxInput } from '../schema/keys.js';
import { DevcontainerError } from './fields.js';
import { DevcontainerFiles } from './files.js';
import { type Devcontainer, readDevcontainer } from './reader.js';

/** Changes the streams that have a `sandbox.devcontainer`, and returns the warnings. */
export async function applyDevcontainers(
  top: ManifestInput,
  streams: ResolvedStream[],
  project: ProjectFiles,
  report: ReportProblem,
): Promise<string[]> {
  const listing = new FileListing(new DiskView(project.root), () => {});
  await listing.addProject();
  const readings = new Map<string, Promise<Devcontainer | undefined>>();
  const reported = new Set<string>();
  const warnings = new Set<string>();
  for (const { stream, written, devcontainerAt } of streams) {
    if (!written.devcontainer) continue;
    const { hide, include, image, dockerfile } = stream.sandbox;
    const request = {
      choice: written.devcontainer,
      projectName: basename(project.root),
      hasOwnImage: (image ?? dockerfile) !== undefined,
      hasOwnServices: written.services !== undefined,
      hasOwnSetup: top.setup !== undefined,
    };
    const devcontainer = await remember(readings, JSON.stringify([request, hide, include]), () =>
      readDevcontainer(new DevcontainerFiles(project, listing, { hide, include }), request).catch(
        (error: unknown) => {
          if (!(error instanceof DevcontainerError)) throw error;
          if (!reported.has(error.message)) report(devcontainerAt, error.fault, error.remedy);
          reported.add(error.message);
          return undefined;
        },
      ),
    );
    if (!devcontainer) continue;
    apply(stream, devcontainer, written);
    for (const warning of devcontainer.warnings) warnings.add(warning);
  }
  return [...warnings];
}

function apply(stream: Stream, devcontainer: Devcontainer, written: SandboxInput): void {
  const { image, dockerfile, dockerfileOptions, services = {}, platform, requirements } = devcontainer;
  const { sandbox } = stream;
  const atLeast = (key: 'cpus' | 'memory' | 'disk', usual: number, needed = 0): number =>
    written[key] ?? Math.max(usual, needed);
  stream.setup = [...devcontainer.setup, ...stream.setup];
  stream.sandbox = {
    ...(image && { image }),
    ...(dockerfile && { dockerfile }),
    ...(dockerfileOptions && { dockerfileOptions }),
    ...(Object.keys(services).length > 0 && { services }),
    ...(platform && { platform }),
    ...sandbox,
    devcontainer: devcontainer.settings,
    cpus: atLeast('cpus', sandbox.cpus, requirements.cpus),
    memoryBytes: atLeast('memory', sandbox.memoryBytes, requirements.memory),
    diskBytes: atLeast('disk', sandbox.diskBytes, requirements.storage),
    env: { ...devcontainer.env, ...sandbox.env },
  };
}
