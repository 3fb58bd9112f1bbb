/**
 * Which requests get a login. The same login often opens an account's settings and mints tokens, at paths that differ
 * from one product to the next. So only the paths of packages are listed, and all others go without.
 */
import type { Login, LoginPreset } from './login.js';

/** No slash, backslash, semicolon or percent sign, and not dots alone: servers disagree on what those mean. */
const PLAIN_SEGMENT = /^(?!\.+$)[\w.@+!~=,-]+$/;

const NPM_NAME = String.raw`(@[^/]+/)?[^/@.-][^/]*`;
const NPM_METADATA = new RegExp(
  String.raw`^(${NPM_NAME}(/(latest|\d+\.\d[^/]*))?|-/package/${NPM_NAME}/dist-tags|-/npm/v1/keys)$`,
);
/** A tarball, as most registries name it, and as GitHub does. */
const NPM_FILE = /\.tgz$|^download\/(@[^/]+\/)?[^/]+\/\d[^/]*\/[0-9a-f]+$/;
/** Where GitLab, Artifactory, Azure and Nexus keep their npm registries. One login may cover many of them. */
const NPM_REGISTRY = /^(.*\/(packages\/npm|api\/npm\/[^/]+|npm\/registry)|(\/nexus)?\/repository\/[^/]+)\//;

const PYTHON_FILE = /-v?\d[^/]*\.(whl|egg|zip|tgz|tar\.(gz|bz2|xz))(\.metadata)?$/;
/** Where a code host serves a repository's content, under any file name. */
const SOURCE_DOWNLOAD =
  /\/(archive|raw|blob|releases|tarball|zipball|repository\/(files|blobs))\/(?!\d+\.\d)/;

const CARGO_METADATA = /^(config\.json|([12]|3\/[^/]|[^/]{2}\/[^/]{2})\/[^/]+)$/;
const CARGO_FILE = /\.crate$|(^|\/)[^/]+\/\d+\.\d+\.\d[^/]*(\/download)?$/;

const GO_METADATA =
  /\/@v\/(list|[^/]+\.(info|mod))$|\/@latest$|^(sumdb\/[^/]+\/)?(supported|latest|(lookup|tile)\/.+)$/;
const GO_FILE = /\/@v\/[^/]+\.zip$/;

const MAVEN_METADATA = /(^|\/)(maven-metadata\.xml|archetype-catalog\.xml|\.meta\/prefixes\.txt)(\.\w+)?$/;
/** `GROUP/ARTIFACT/VERSION/ARTIFACT-…` */
const MAVEN_FILE = /\/([^/]+)\/[^/]+\/\1-[^/]+\.\w+$/;

export type PackagePart = 'metadata' | 'file';

type Matcher = (path: string, login: Login) => boolean;

const under =
  (folder: 'indexPath' | 'filesPath', pattern: RegExp): Matcher =>
  (path, login) =>
    pattern.test(pathBelow(login[folder], path) ?? '');

const MATCHERS: Record<LoginPreset, Record<PackagePart, Matcher>> = {
  npm: { metadata: isNpmMetadata, file: under('filesPath', NPM_FILE) },
  pypi: {
    metadata: (path, { indexPath }) =>
      `${path}/` === indexPath || /^([^/]+\/?)?$/.test(pathBelow(indexPath, path) ?? '//'),
    file: (path, login) => under('filesPath', PYTHON_FILE)(path, login) && !SOURCE_DOWNLOAD.test(path),
  },
  crates: { metadata: under('indexPath', CARGO_METADATA), file: under('filesPath', CARGO_FILE) },
  go: { metadata: under('indexPath', GO_METADATA), file: under('filesPath', GO_FILE) },
  maven: { metadata: under('indexPath', MAVEN_METADATA), file: under('filesPath', MAVEN_FILE) },
};

/** What the URL asks of the login's registry, if it is a part of a package. */
export function packagePartAt({ pathname, search }: URL, login: Login): PackagePart | undefined {
  const { file, metadata } = MATCHERS[login.preset];
  // Mirrors add a query to the links of their files. `_method` turns a GET into a write in some frameworks.
  if (file(pathname, login)) return /method/i.test(unescape(search)) ? undefined : 'file';
  return search === '' && metadata(pathname, login) ? 'metadata' : undefined;
}

function isNpmMetadata(path: string, { indexPath }: Login): boolean {
  // At Artifactory, `auth` answers with the user's token.
  if (/\/api\/npm\/(auth\/?$|[^/]+\/auth\/)/i.test(unescape(path))) return false;
  const registry = NPM_REGISTRY.exec(path)?.[0] ?? '';
  const isCovered = registry.startsWith(indexPath) && pathBelow(indexPath, path) !== undefined;
  return [indexPath, ...(isCovered ? [registry] : [])].some((folder) =>
    NPM_METADATA.test(pathBelow(folder, path) ?? ''),
  );
}

/** The decoded rest of a path that is plainly inside `folder`. */
function pathBelow(folder: string, path: string): string | undefined {
  if (!path.startsWith(folder)) return undefined;
  // npm escapes the slash after a scope.
  const escaped = path.slice(folder.length).replace(/((?:^|\/)(?:@|%40)[\w.~-]+)%2f/gi, '$1/');
  const segments = escaped.split('/').map(unescape);
  const isPlain = segments.every(
    (segment, index) => PLAIN_SEGMENT.test(segment) || (segment === '' && index === segments.length - 1),
  );
  return isPlain ? segments.join('/') : undefined;
}
