import { join } from 'node:path';
import type { XmlElement } from '@rgrove/parse-xml';
import { readSettings, type SettingsContext } from './settings.js';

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
  const add = (element: XmlElement): MavenRepository[] => {
    const url = context.addRegistry(['maven'], text(element, 'url'), 'host');
    return url ? [{ id: text(element, 'id') || 'default', url }] : [];
  };

  const mirrors = select(settings, 'mirrors/mirror').flatMap((mirror) =>
    text(mirror, 'blocked') === 'true'
      ? []
      : add(mirror).map((found) => ({ ...found, mirrorOf: text(mirror, 'mirrorOf') })),
  );
  const active = select(settings, 'activeProfiles/activeProfile').map((name) => name.text.trim());
  const repositories = select(settings, 'profiles/profile').flatMap((profile) => {
    const all = ['repositories/repository', 'pluginRepositories/pluginRepository']
      .flatMap((path) => select(profile, path))
      .flatMap((element) =>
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
  return { mirrors, repositories };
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
