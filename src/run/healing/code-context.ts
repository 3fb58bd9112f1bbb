// The context for type and import errors: the definitions and exports that the errors name, found by following imports.
import { posix } from 'node:path';
import { nearestName } from '../../manifest/nearest-name.js';
import { exportedInterface, SyntaxParser } from '../../verify/syntax/syntax-parser.js';
import {
  captures,
  excerpts,
  type FailedAttempt,
  inProject,
  titledBlock,
  type VisibleFiles,
} from './failed-attempt.js';

const MAX_DEFINITIONS = 12;
const MAX_DEFINITION_LINES = 60;
const DEFINITION =
  /^(?:(?:export|default|declare|abstract|async|pub(?:\(\w+\))?|const(?= enum)) )*(?:(interface|type|class|enum|struct|trait)|function\*?|def|fn|func|const) ([\w$]+)/;

const MAX_MODULES = 6;
const MODULE_NAMES = [
  /(?:module(?: named)?|resolve(?: import)?|load url|Directory import|name '\w+' from|unresolved import) ['"`]{1,2}([^'"`\n]{1,200})['"`]/gi,
  /['"]([^'"\n]{1,200})['"]{1,2} has no exported member/g,
  /is not exported by "([^"\n]{1,200})"/g,
  /\bno `\w+` in `([\w:]{1,200})`/g,
];

const SCRIPT_ENDINGS = ['.ts', '.tsx', '.mts', '.cts', '.d.ts', '.js', '.jsx', '.mjs', '.cjs'];
const ENDINGS = [...SCRIPT_ENDINGS, ...SCRIPT_ENDINGS.map((ending) => `/index${ending}`)];
const MAX_IMPORTED_FILES = 60;

interface Definition {
  path: string;
  line: number;
  name: string;
  text: string;
}

/** The definitions of what the errors and the faulty lines name, and of the types that those use. */
export async function typeContext({ output, files, locations, suspects }: FailedAttempt): Promise<string[]> {
  // Go files of one folder use each other without an import.
  const goFolders = new Set(suspects.filter((path) => path.endsWith('.go')).map(posix.dirname));
  const siblings = files.paths.filter((path) => path.endsWith('.go') && goFolders.has(posix.dirname(path)));
  const known: Definition[] = [];
  for (const path of await withImports([...suspects, ...siblings], files))
    for (const definition of definitionsIn(path, (await files.read(path)) ?? '')) known.push(definition);

  const faulty = await Promise.all(
    locations.slice(0, 20).map(async ({ path, line = 0 }) => (await files.read(path))?.split('\n')[line - 1]),
  );
  const quoted = captures(output, /'([^'\n]{1,200})'|"([^"\n]{1,200})"|`([^`\n]{1,200})`/g);
  const wanted = new Set([...words(quoted.join(' ')), ...words(faulty.join(' ')), ...typeNames(output)]);
  const shown: Definition[] = [];
  for (const name of wanted) {
    if (shown.length >= MAX_DEFINITIONS) break;
    for (const definition of known.filter((each) => each.name === name).slice(0, 2)) {
      shown.push(definition);
      for (const used of typeNames(definition.text)) wanted.add(used);
    }
  }
  return [
    ...(await excerpts(locations, files, 2)),
    ...shown.map(({ name, path, line, text }) =>
      titledBlock(`Definition of ${name} (${path}:${line})`, text, 2500),
    ),
  ];
}

function words(text: string): string[] {
  return text.match(/[\w$]+/g) ?? [];
}

function typeNames(text: string): string[] {
  return words(text).filter((word) => /^[A-Z]/.test(word));
}

/** Goes by indentation, which works for every language and for a file that no longer parses. */
function definitionsIn(path: string, source: string): Definition[] {
  const lines = source.split('\n');
  return lines.flatMap((first, index) => {
    const [, typeKeyword, name] = DEFINITION.exec(first) ?? [];
    if (!name) return [];
    const rest = lines.slice(index + 1, index + (typeKeyword ? MAX_DEFINITION_LINES : 10));
    const end = rest.findIndex((line) => /^[^\s})\]>{]/.test(line));
    const text = [first, ...(end === -1 ? rest : rest.slice(0, end))].join('\n');
    return { path, line: index + 1, name, text };
  });
}

/** What the modules in the errors really export, and the files that a missing one may have meant. */
export async function importContext({
  output,
  files,
  locations,
  suspects,
}: FailedAttempt): Promise<string[]> {
  const importers = suspects.slice(0, 10);
  const resolve = (name: string): string | undefined =>
    importers.map((from) => resolveModule(name, from, files)).find(Boolean) ?? files.find(name);
  const modules = new Set<string>();
  const parts: string[] = [];
  for (const name of captures(output, ...MODULE_NAMES).slice(0, MAX_MODULES)) {
    const path = resolve(name);
    const candidates = path ? [path] : nearMisses(name, files);
    if (!path)
      parts.push(titledBlock(`Files with a name like ${name}, which does not exist`, candidates.join('\n')));
    for (const candidate of candidates) modules.add(candidate);
  }
  if (modules.size === 0)
    for (const from of importers)
      for (const name of importedNames((await files.read(from)) ?? '')) {
        const path = resolveModule(name, from, files);
        if (path) modules.add(path);
      }
  using parser = new SyntaxParser();
  for (const path of [...modules].slice(0, MAX_MODULES)) {
    const source = await files.read(path);
    if (source !== undefined) parts.push(await describeExports(path, source, parser));
  }
  return [...parts, ...(await excerpts(locations, files, 1))];
}

async function describeExports(path: string, source: string, parser: SyntaxParser): Promise<string> {
  const exported = await exportedInterface(path, Buffer.from(source), parser);
  if (!exported?.size) return titledBlock(`The source of ${path}`, source.trim() || '[Empty.]');
  // The names get their own block, so that none is lost when the declarations are shortened.
  return [
    titledBlock(`What ${path} exports`, [...exported.keys()].join(', ')),
    titledBlock('Their declarations', [...new Set(exported.values())].join('\n')),
  ].join('\n\n');
}

function nearMisses(name: string, files: VisibleFiles): string[] {
  const stemOf = (path: string): string =>
    posix.basename(path.replace(/\/(index|__init__|mod)\.\w+$/, '')).replace(/(\.d)?\.\w+$/, '');
  const wanted = name.includes('/') ? stemOf(name) : name.split(/\.|::/).at(-1)!;
  const sources = files.paths.filter((path) => /\.([cm]?[jt]sx?|json|vue|svelte|py|rs|go)$/.test(path));
  const nearest = nearestName(wanted, new Set(sources.map(stemOf)));
  return sources.filter((path) => stemOf(path) === nearest).slice(0, 5);
}

/** The project's file that a module name stands for in the file `from`. */
function resolveModule(name: string, from: string, files: VisibleFiles): string | undefined {
  const folder = posix.dirname(from);
  if (/\.(py|rs)$/.test(from) && !name.includes('/')) {
    const dots = /^\.*/.exec(name)![0].length;
    const path = name
      .slice(dots)
      .replace(/^(crate|self|super)::/, '')
      .replace(/\.|::/g, '/');
    const stem = dots > 0 ? posix.join(folder, '../'.repeat(dots - 1), path) : path;
    const endings = from.endsWith('.py') ? ['.py', '/__init__.py'] : ['.rs', '/mod.rs'];
    return firstFound([stem, posix.join(folder, stem)], endings, (each) => files.find(each));
  }
  const isAlias = /^[@~#]\//.test(name);
  if (!isAlias && !/^(\.|\/|file:)/.test(name)) return undefined;
  const path = isAlias ? name.slice(2) : name.startsWith('.') ? posix.join(folder, name) : inProject(name);
  // TypeScript sources are imported under the name of their output.
  return firstFound([path, path.replace(/\.[cm]?jsx?$/, '')], ['', ...ENDINGS], (each) =>
    isAlias ? files.find(each) : files.has(each) ? each : undefined,
  );
}

function firstFound(
  stems: string[],
  endings: string[],
  find: (path: string) => string | undefined,
): string | undefined {
  return stems.flatMap((stem) => endings.map((ending) => find(posix.normalize(stem + ending)))).find(Boolean);
}

function importedNames(source: string): string[] {
  return captures(
    source,
    /\b(?:from|import|require)[ (]{0,3}['"]([^'"\n]{1,200})['"]/g,
    /^[ \t]{0,16}(?:from ([\w.]+) import|import ([\w.]+)(?: as \w+)?$)/gm,
    /^(?:pub )?(?:use ((?:crate|super|self)(?:::\w+)+)::|mod (\w+);)/gm,
  );
}

/** The files, then what they import, then what that imports. */
async function withImports(paths: string[], files: VisibleFiles): Promise<string[]> {
  const reached = new Set(paths.slice(0, MAX_IMPORTED_FILES));
  for (const path of reached) {
    for (const name of importedNames((await files.read(path)) ?? '')) {
      if (reached.size >= MAX_IMPORTED_FILES) return [...reached];
      const imported = resolveModule(name, path, files);
      if (imported) reached.add(imported);
    }
  }
  return [...reached];
}
