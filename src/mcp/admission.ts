/** Decides whether a manifest that a model wrote may run on the user's machine. */
import { Host } from '../attempt/host.js';
import { contextWindowOf } from '../broker/context-window.js';
import { modelName } from '../broker/metering.js';
import { UsageError } from '../core/errors.js';
import { type LoadedManifest, parseManifest } from '../manifest/loader.js';
import type { Stream } from '../manifest/manifest.js';
import { isEnvFile } from '../protocol/ignore-rules.js';
import { autorunName } from '../protocol/ownership.js';
import { expandBraces, literalPrefix } from '../protocol/path-pattern.js';
import {
  cappedBudget,
  cappedStream,
  isListed,
  notGranted,
  type Policy,
  policyRefusals,
} from '../server/policy.js';
import { DiskView } from '../workspace/disk.js';
import { foldPath } from '../workspace/exclusions.js';
import { FileListing } from '../workspace/file-listing.js';
import { pathsRunByGit } from '../workspace/host-git.js';
import { parentFolders } from '../workspace/tree.js';

export const ACTIVE_FILE = '.orchex/active/manifest.yaml';
/** The policy limits each container but not their number, so this does. */
const MAX_CONCURRENCY = 8;

export interface Scope {
  root: string;
  policy: Policy;
  /** The policy file's path from the root, if that file is in the project. */
  policyPath?: string;
}

/** The manifest as it will run, within the policy. Throws if it is invalid or asks for what is not granted. */
export async function admitManifest(text: string, scope: Scope): Promise<LoadedManifest> {
  const { root, policy } = scope;
  const loaded = await parseManifest(text, { root, file: ACTIVE_FILE, contextWindow: contextWindowOf });
  const { streams, budget, execution } = loaded.manifest;
  const { broker } = await Host.open({ root });
  const modelRefusals = (stream: Stream): string[] =>
    broker
      .modelsOf(stream)
      .map(modelName)
      .filter((name) => !isListed(name, policy.models))
      .map((name) => notGranted(`the model ${name}`, 'models'));
  const refusals = [
    ...streams.flatMap((stream) =>
      [...policyRefusals(stream, policy), ...modelRefusals(stream)].map((text) => `${stream.id}: ${text}`),
    ),
    ...(await hostRefusals(root, streams)),
  ];
  if (refusals.length > 0)
    throw new UsageError(
      `The policy refuses this manifest:\n${refusals.join('\n')}\nRemove these, or ask the user to run it themselves.`,
    );
  const manifest = {
    ...loaded.manifest,
    budget: cappedBudget(budget, policy),
    execution: { ...execution, concurrency: Math.min(execution.concurrency, MAX_CONCURRENCY) },
    streams: streams.map((stream) => withApprovalPaths(cappedStream(stream, policy), scope)),
  };
  return { ...loaded, manifest };
}

/** A .gitignore and the policy decide what a later run may see and do, so a change to them needs approval. */
function withApprovalPaths(stream: Stream, { policyPath }: Scope): Stream {
  const paths = [...stream.approval.paths, '**/.gitignore', ...(policyPath ? [policyPath] : [])];
  return { ...stream, approval: { ...stream.approval, paths } };
}

/**
 * Naming a sensitive file in a manifest is how a person consents to its use, and a model cannot consent for them.
 * A server needs none of this, since its jobs neither read from its disk nor land there.
 */
async function hostRefusals(root: string, streams: Stream[]): Promise<string[]> {
  const listing = new FileListing(new DiskView(root), () => {});
  await listing.addProject();
  // The listing knows only paths that exist. A new file in an ignored folder would be hidden from review too.
  const withFolders = (pattern: string): string[] => [pattern, ...parentFolders(literalPrefix(pattern))];
  const named = streams.flatMap(({ owns }) => owns.flatMap(expandBraces).flatMap(withFolders));
  const ignored = new Set(await listing.namingIgnored(named));
  const runByGit = (await Promise.all(listing.repositories.map((at) => pathsRunByGit(root, at)))).flat();

  const reasonAgainst = (pattern: string): string | undefined => {
    const prefix = `${foldPath(literalPrefix(pattern))}/`;
    if (autorunName(pattern) !== undefined) return 'can run unasked';
    if (runByGit.some((place) => prefix.startsWith(`${foldPath(place)}/`))) return 'is run by git';
    if (isEnvFile(pattern)) return 'is a .env file';
    return withFolders(pattern).some((path) => ignored.has(path)) ? 'is ignored by git' : undefined;
  };
  return streams.flatMap(({ id, owns, sandbox }) =>
    [
      ...(sandbox.include.length > 0 ? ['sandbox.include brings in ignored files'] : []),
      ...(sandbox.modelGateway ? ['sandbox.modelGateway lets commands choose their model'] : []),
      ...owns.flatMap(expandBraces).flatMap((pattern) => {
        const reason = reasonAgainst(pattern);
        return reason ? `owns ${pattern}, which ${reason}` : [];
      }),
    ].map((refusal) => `${id}: ${refusal}`),
  );
}
