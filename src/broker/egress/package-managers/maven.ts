import { join } from 'node:path';
import type { XmlElement } from '@rgrove/parse-xml';
import { type Credentials, passwordCredentials, tokenCredentials } from '../logins/login.js';
import { readSettings, type SettingsContext } from './settings.js';

const REPOSITORY_PATHS = ['repositories/repository', 'pluginRepositories/pluginRepository'];

interface MavenRepository {
  id: string;
  url: string;
}

/** The parts of this machine's `settings.xml` that say where artifacts come from. */
export interface MavenSettings {
  mirrors: (MavenRepository & { mirrorOf: string })[];
  /** From the active profiles. `releases` and `snapshots` say which versions to look for there. */
  repositories: (MavenRepository & { isForPlugins: boolean; releases: boolean; snapshots: boolean })[];
}

export async function readMavenSettings(context: SettingsContext): Promise<MavenSettings> {
  const settings = await readXml(join(context.home, '.m2/settings.xml'));
  const expand = (text: string): string =>
    text.replace(/\$\{env\.(\w+)\}/g, (whole, name: string) => context.env[name] ?? whole);
  const text = (parent: XmlElement, path: string): string =>
    expand(select(parent, path)[0]?.text.trim() ?? '');
  const servers = new Map(select(settings, 'servers/server').map((server) => [text(server, 'id'), server]));
  const unplaced = new Set(servers.keys());
  const add = (element: XmlElement): MavenRepository[] => {
    const id = text(element, 'id') || 'default';
    const url = context.addRegistry(['maven'], text(element, 'url'), 'host');
    const credentials = servers.has(id) && serverCredentials(servers.get(id)!, text);
    unplaced.delete(id);
    if (typeof credentials === 'string')
      context.warn(`The login of the Maven server ${id} is not used, since ${credentials}.`);
    else if (credentials)
      context.addLogin('maven', text(element, 'url'), credentials, `the server ${id} in settings.xml`);
    return url ? [{ id, url }] : [];
  };

  const mirrors = select(settings, 'mirrors/mirror').flatMap((mirror) =>
    text(mirror, 'blocked') === 'true'
      ? []
      : add(mirror).map((found) => ({ ...found, mirrorOf: text(mirror, 'mirrorOf') })),
  );
  const active = select(settings, 'activeProfiles/activeProfile').map((name) => name.text.trim());
  const repositories = select(settings, 'profiles/profile').flatMap((profile) => {
    const all = REPOSITORY_PATHS.flatMap((path) => select(profile, path)).flatMap((element) =>
      add(element).map((found) => ({
        ...found,
        isForPlugins: element.name === 'pluginRepository',
        releases: text(element, 'releases/enabled') !== 'false',
        snapshots: text(element, 'snapshots/enabled') !== 'false',
      })),
    );
    const isActive =
      active.includes(text(profile, 'id')) || text(profile, 'activation/activeByDefault') === 'true';
    return isActive ? all : [];
  });
  const pom = await readXml(join(context.root, 'pom.xml'));
  for (const repository of REPOSITORY_PATHS.flatMap((path) => select(pom, path))) {
    // No variable is filled in here, or a project could have its value looked up as a host name.
    const [id = '', url] = ['id', 'url'].map((name) => select(repository, name)[0]?.text.trim());
    context.addRegistry(['maven'], url, 'project');
    if (unplaced.has(id))
      context.warn(
        `The login of the Maven server ${id} is not used, since only pom.xml gives its address. ` +
          'Name that repository in a profile of ~/.m2/settings.xml too.',
      );
  }
  return { mirrors, repositories };
}

/** A string says why the server's login cannot be used. */
function serverCredentials(
  server: XmlElement,
  text: (parent: XmlElement, path: string) => string,
): Credentials | string | undefined {
  const [username, password] = [text(server, 'username'), text(server, 'password')];
  const headers = select(server, 'configuration/httpHeaders/property').map(
    (header) => [text(header, 'name'), text(header, 'value')] as const,
  );
  const unset = /\$\{[\w.]+\}/.exec([username, password, ...headers.flat()].join(' '))?.[0];
  if (unset) return `${unset} has no value. Write it as \${env.NAME}, and set that variable`;
  if (/(?<!\\)\{.+\}/.test(password))
    return 'its password is encrypted. Write it as ${env.NAME}, and set that variable';

  const all = [
    ...(username ? [passwordCredentials(username, password)] : []),
    ...headers
      .filter(([name]) => /auth|token|key|secret/i.test(name))
      .map(([name, value]) => tokenCredentials(value, name)),
  ];
  if (all.length === 0) return undefined;
  return {
    headers: Object.fromEntries(all.flatMap((one) => Object.entries(one.headers))),
    secrets: all.flatMap(({ secrets }) => secrets),
  };
}

/** A broken file counts as empty: Maven reports it better, if the project uses Maven. */
async function readXml(path: string): Promise<XmlElement | undefined> {
  const text = await readSettings(path);
  if (!text) return undefined;
  const { parseXml } = await import('@rgrove/parse-xml');
  try {
    return parseXml(text.trimStart(), { ignoreUndefinedEntities: true }).root ?? undefined;
  } catch {
    return undefined;
  }
}

/** The elements at a path such as `mirrors/mirror`. */
function select(parent: XmlElement | undefined, path: string): XmlElement[] {
  let found = parent ? [parent] : [];
  for (const name of path.split('/'))
    found = found
      .flatMap(({ children }) => children)
      .filter(
        (child): child is XmlElement => child.type === 'element' && (child as XmlElement).name === name,
      );
  return found;
}
