/** The three ways to name a feature. */
import { quoted } from '../problems.js';
import { DevcontainerError } from './fields.js';

const IN_REGISTRY =
  /^([a-z\d][a-z\d.-]*(?::\d{1,5})?)\/([a-z\d][\w.-]*(?:\/[a-z\d][\w.-]*)*)(?::(\w[\w.-]{0,127}))?(?:@(sha256:[a-f\d]{64}))?$/i;

/** Older files name the official features by one word, and tools still accept that. */
const SHORT_NAMES = new Map([
  ...'aws-cli azure-cli desktop-lite docker-in-docker docker-from-docker dotnet git git-lfs github-cli java kubectl-helm-minikube node powershell python ruby rust sshd terraform'
    .split(' ')
    .map((name) => [name, name] as const),
  ['golang', 'go'],
  ['common', 'common-utils'],
]);

/** `id` is the same for every version of a feature. */
export type FeatureReference = { id: string } & (
  | { kind: 'folder'; path: string }
  | { kind: 'archive'; url: URL }
  | { kind: 'registry'; registry: string; repository: string; version: string }
);

export function featureReference(typed: string): FeatureReference | undefined {
  if (/^\.\.?\//.test(typed)) return { kind: 'folder', path: typed, id: typed.replace(/\/$/, '') };
  if (typed.startsWith('https://')) {
    const url = URL.parse(typed);
    return url && !url.username && !url.password ? { kind: 'archive', url, id: url.href } : undefined;
  }
  const official = SHORT_NAMES.get(typed);
  const [, host = '', path = '', tag, digest] =
    IN_REGISTRY.exec(official ? `ghcr.io/devcontainers/features/${official}:1` : typed) ?? [];
  const [registry, repository] = [host.toLowerCase(), path.toLowerCase()];
  if ((!/[.:]/.test(registry) && registry !== 'localhost') || !URL.canParse(`https://${registry}`))
    return undefined;
  return {
    kind: 'registry',
    registry,
    repository,
    version: digest ?? tag ?? 'latest',
    id: `${registry}/${repository}`,
  };
}

export function requireFeatureReference(typed: string): FeatureReference {
  const reference = featureReference(typed);
  if (reference) return reference;
  throw new DevcontainerError(
    `${quoted(typed)} does not name a feature.`,
    'Write registry/namespace/name:version, the https address of a .tgz with no login in it, or ./folder.',
  );
}
