// The toolchains that can be installed, and which versions to try for a pin.
import { intersects, minVersion, Range } from 'semver';
import type { ToolchainName } from '../../manifest/manifest.js';

/** Maven and Gradle come with Java, where the project has their files. */
export type Tool = ToolchainName | 'maven' | 'gradle';

/** A version that the project or the manifest asks for. */
export interface Pin {
  tool: Tool;
  /** As it was written. */
  version: string;
  /** In npm's notation. */
  range: string;
  /** The file or the key that asks for it. */
  source: string;
  /** The manifest's own choice, for which no other version will do. */
  isRequired?: boolean;
  /** Further packages of the same version, such as Rust's targets. */
  extras?: string[];
}

interface CatalogEntry {
  title: string;
  /** Its name on conda-forge. Bun has none here: npm has every release of it, from its makers. */
  package?: string;
  /** Further specs that the solution must meet. */
  needs?: string[];
  /** Matches the packages of a solution that are not installed. */
  leftOut?: string;
  /** Prints the version that the image has. Set only for what the default image brings. */
  probe?: string;
  /** The release lines, best first, where the newest is not the safest choice. */
  lines?: string[];
  /** Runs after the install, in its folder. */
  finish?: string;
  env?(prefix: string): Record<string, string>;
}

function numbers(from: number, to: number): number[] {
  const step = Math.sign(to - from);
  return Array.from({ length: Math.abs(to - from) + 1 }, (_, index) => from + index * step);
}

/** From the usual release upwards, then downwards, and those without long-term support last. */
function outwardsFrom(usual: number, oldest: number, isLongTerm = (_line: number) => true): number[] {
  const all = [...numbers(usual, usual + 30), ...numbers(usual - 1, oldest)];
  return [...all.filter(isLongTerm), ...all.filter((line) => !isLongTerm(line))];
}

export const CATALOG: Record<Tool, CatalogEntry> = {
  node: {
    title: 'Node.js',
    package: 'nodejs',
    probe: 'node --version',
    lines: outwardsFrom(22, 4, (line) => line % 2 === 0).map(String),
    // This build keeps the headers of its libraries beside Node's own, where node-gyp does not look.
    finish:
      'for each in include/*; do [ -e "include/node/${each#*/}" ] || [ "$each" = include/node ] || ln -s "../${each#*/}" include/node/; done',
  },
  bun: { title: 'Bun' },
  python: {
    title: 'Python',
    package: 'python',
    // The image's linker knows the image's libraries, and conda's does not.
    leftOut: '^ld_impl',
    probe: 'python3 --version',
    lines: [...outwardsFrom(11, 4).map((minor) => `3.${minor}`), '2.7'],
  },
  go: {
    title: 'Go',
    package: 'go',
    needs: ['_go_select * cgo'],
    // This build would look for conda's compilers.
    env: () => ({ CC: 'gcc', CXX: 'g++' }),
  },
  rust: {
    title: 'Rust',
    package: 'rust',
    // The image's compiler links, so that the image's libraries are found.
    leftOut: '_impl_|^sysroot|^kernel-headers|-devel_|^libsanitizer',
  },
  java: {
    title: 'Java',
    package: 'openjdk',
    lines: outwardsFrom(17, 8, (line) => line === 8 || line === 11 || (line >= 17 && line % 4 === 1)).map(
      String,
    ),
    env: (prefix) => ({ JAVA_HOME: `${prefix}/lib/jvm` }),
  },
  maven: { title: 'Maven', package: 'maven', leftOut: '^(?!maven$)' },
  gradle: { title: 'Gradle', package: 'gradle', leftOut: '^(?!gradle$)' },
};

/** The ranges to try in order, each for its newest version. Those that miss the pin come last. */
export function rangesToTry({ tool, range, isRequired }: Pin): string[] {
  const { lines, probe } = CATALOG[tool];
  const { major, minor, patch } = minVersion(range)!;
  const near = [
    `~${major}.${minor}.${patch}`,
    `${major}.${minor}`,
    ...(tool === 'python' ? [] : [`${major}`]),
  ];
  // Where the image has the tool, that is the last resort.
  const fallbacks = isRequired ? [] : [...near, ...(probe ? [] : [`>=${major}`, '*'])];
  const ranges = [range, ...fallbacks].flatMap((each) => {
    const known = lines?.flatMap((line) => within(each, line)).slice(0, 6) ?? [];
    return known.length > 0 ? known : each;
  });
  return [...new Set(ranges.map((each) => new Range(each).range || '*'))];
}

function within(range: string, line: string): string[] {
  return range
    .split('||')
    .map((alternative) => `${new Range(alternative).range} ${line}`)
    .filter((both) => minVersion(both));
}

/** A range from `rangesToTry` in conda's notation. */
export function condaVersion(range: string): string {
  return range
    .replace(/-0\b/g, '')
    .replace(/(^|[ |])(?=\d)/g, '$1==')
    .replaceAll('||', '|')
    .replaceAll(' ', ',');
}

/** As in "Node.js 22 (.nvmrc)". */
export function describePin({ tool, version, source }: Pin): string {
  return `${CATALOG[tool].title}${version === '*' ? '' : ` ${version}`} (${source})`;
}

/** Adds which release that comes to. */
export function describeChoice(pin: Pin): string {
  const { lines, probe } = CATALOG[pin.tool];
  const best = rangesToTry(pin)[0]!;
  const { major, minor, version } = minVersion(best)!;
  const hasOneLine = !intersects(best, `>${major}.${minor}`);
  const line =
    lines?.find((each) => intersects(best, each)) ?? (hasOneLine ? `${major}.${minor}` : undefined);
  const release = intersects(best, `>${version}`) ? `the newest ${line ?? 'that fits'}` : version;
  return `${describePin(pin)}: ${probe ? `the image's if it fits, or else ${release}` : release}`;
}
