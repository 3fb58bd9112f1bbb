import { ownershipOf } from '../protocol/ownership.js';
import { dependencyLookup } from './graph.js';
import type { Manifest } from './manifest.js';
import { commonPath, PatternIndex, patternNames } from './overlap.js';
import type { DeclaredPattern } from './patterns.js';
import { quoted, type ReportProblem } from './problems.js';
import type { ResolvedStream } from './resolver.js';

interface Claim extends DeclaredPattern {
  id: string;
}

/**
 * Refuses two owners of one path, unless `families` gives both the same first parent. Returns a warning for each
 * stream that reads a path without depending on its owner.
 */
export function checkOwnership(
  manifest: Manifest,
  resolved: ResolvedStream[],
  families: Map<string, string>,
  report: ReportProblem,
): string[] {
  const dependsOn = dependencyLookup(manifest.streams);
  const inSequence = (a: string, b: string): boolean => dependsOn(a, b) || dependsOn(b, a);
  const related = (a: string, b: string): boolean => families.get(a) === families.get(b);
  const index = new PatternIndex<Claim>();

  for (const { stream, owns } of resolved) {
    const { id } = stream;
    const reported = new Set<string>();
    for (const own of owns) {
      if (reported.has(own.typed)) continue;
      const clash = index.find(own.pattern, (other) => {
        if (related(id, other.id) || (manifest.execution.allowHandover && inSequence(id, other.id))) return;
        const path = ownedPath(other.pattern, own.pattern, [other.pattern, own.pattern]);
        return path === undefined ? undefined : { other, path };
      });
      if (!clash) continue;
      reported.add(own.typed);
      const { other, path } = clash;
      const through =
        own.typed === path && other.typed === path
          ? ''
          : `, through ${quoted(other.typed)} and ${quoted(own.typed)}`;
      const handover = inSequence(id, other.id) ? 'set' : 'make one depend on the other and set';
      report(
        own.at,
        `Streams ${quoted(other.id)} and ${quoted(id)} both own ${quoted(path)}${through}.`,
        `Give the path to one stream, or ${handover} execution.allowHandover: true.`,
      );
    }
    for (const own of owns) index.add(own.pattern, { ...own, id });
  }

  const warnings = new Set<string>();
  for (const { stream, reads } of resolved) {
    const { id } = stream;
    for (const read of reads) {
      const owner = index.find(read.pattern, (other) => {
        if (related(id, other.id) || inSequence(id, other.id)) return;
        return ownedPath(other.pattern, read.pattern, [other.pattern]) === undefined ? undefined : other.id;
      });
      if (owner === undefined) continue;
      warnings.add(
        `Stream ${quoted(id)} reads ${quoted(read.typed)}, which ${quoted(owner)} owns, but does not depend on it. ` +
          `Add ${quoted(owner)} to its deps, or it will not see those changes.`,
      );
    }
  }
  return [...warnings];
}

/** A path that a stream with these patterns and one with `pattern` would both own. */
export function sharedPath(owns: string[], pattern: string): string | undefined {
  for (const other of owns) {
    const path = ownedPath(other, pattern, [other, pattern]);
    if (path !== undefined) return path;
  }
  return undefined;
}

/** A path that matches both patterns and that each of `owners` owns: a wildcard does not cover autorun files. */
function ownedPath(a: string, b: string, owners: string[]): string | undefined {
  const [namesA, namesB] = [patternNames(a), patternNames(b)];
  const path = commonPath(namesA, namesB);
  if (path === undefined) return undefined;
  // The first autorun name on a path decides, and the order of the patterns can change which is first.
  return [path, commonPath(namesB, namesA)!].find((example) =>
    owners.every((pattern) => ownershipOf([pattern]).owns(example)),
  );
}
