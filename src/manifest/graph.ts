/** The graph of the streams' deps. No function here recurses, since a chain can be thousands of streams long. */

interface Node {
  id: string;
  deps: readonly string[];
}

/** Puts each stream after its deps, and otherwise keeps the order. Unknown deps are ignored. */
export function dependencyOrder<T extends Node>(streams: readonly T[], onCycle?: (cycle: T[]) => void): T[] {
  const byId = new Map(streams.map((stream) => [stream.id, stream]));
  const ordered = new Set<T>();
  const inReportedCycle = new Set<T>();
  for (const start of streams) {
    const trail = [start];
    const nextDep = new Map([[start, 0]]);
    while (trail.length > 0) {
      const stream = trail.at(-1)!;
      const index = nextDep.get(stream)!;
      if (index === stream.deps.length || ordered.has(stream)) {
        ordered.add(trail.pop()!);
        continue;
      }
      nextDep.set(stream, index + 1);
      const dep = byId.get(stream.deps[index]!);
      if (!dep || ordered.has(dep)) continue;
      if (!nextDep.has(dep)) {
        trail.push(dep);
        nextDep.set(dep, 0);
      } else if (!inReportedCycle.has(stream)) {
        const cycle = trail.slice(trail.indexOf(dep));
        for (const member of cycle) inReportedCycle.add(member);
        onCycle?.(cycle);
      }
    }
  }
  return [...ordered];
}

/** The ids by depth: each stream is one wave after its latest dep. */
export function waves(streams: readonly Node[]): string[][] {
  const depths = new Map<string, number>();
  const result: string[][] = [];
  for (const { id, deps } of dependencyOrder(streams)) {
    const depth = deps.reduce((deepest, dep) => Math.max(deepest, (depths.get(dep) ?? -1) + 1), 0);
    depths.set(id, depth);
    (result[depth] ??= []).push(id);
  }
  return result;
}

/** All that the stream depends on, in order. `streams` must be in dependency order, as a manifest's are. */
export function transitiveDeps<T extends Node>(streams: readonly T[], id: string): T[] {
  const wanted = new Set([id]);
  const found: T[] = [];
  for (let index = streams.length - 1; index >= 0 && wanted.size > 0; index--) {
    const stream = streams[index]!;
    if (!wanted.delete(stream.id)) continue;
    if (stream.id !== id) found.push(stream);
    for (const dep of stream.deps) wanted.add(dep);
  }
  if (wanted.size > 0) throw new Error(`Streams are missing or out of order: ${[...wanted].join(', ')}`);
  return found.reverse();
}

/** Answers "does this stream depend on that one, directly or not?" in constant time. */
export function dependencyLookup(ordered: readonly Node[]): (id: string, dep: string) => boolean {
  const words = Math.ceil(ordered.length / 32);
  const rows = new Map<string, { index: number; bits: Uint32Array }>();
  for (const [index, { id, deps }] of ordered.entries()) {
    const bits = new Uint32Array(words);
    for (const row of deps.flatMap((dep) => rows.get(dep) ?? [])) {
      for (let word = 0; word < words; word++) bits[word]! |= row.bits[word]!;
      bits[row.index >> 5]! |= 1 << (row.index & 31);
    }
    rows.set(id, { index, bits });
  }
  return (id, dep) => {
    const { index } = rows.get(dep)!;
    return (rows.get(id)!.bits[index >> 5]! & (1 << (index & 31))) !== 0;
  };
}
