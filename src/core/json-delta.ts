/** The difference between two JSON values, so that a value which grows need not be written or sent whole each time. */

/** Data at this depth is replaced whole, so a delta is never much deeper than its value. */
const MAX_DEPTH = 12;
/** A longer text is compared line by line, and a longer line in parts of this length. */
const LINE_LENGTH = 1024;
const LINES = new RegExp(`[^\\n]{1,${LINE_LENGTH}}\\n?|\\n`, 'g');

/** A part of the earlier list or text. The parts are in order and do not overlap, so a small delta has a small effect. */
type Kept = [start: number, end: number];

export type Delta =
  | { set: unknown }
  | { fields: [name: string, delta: Delta][]; gone?: string[]; order?: string[] }
  | { items: (Kept | { add: unknown } | { at: number; delta: Delta })[] }
  | { text: (Kept | string)[] };

type Fields = Record<string, unknown>;

/** `before` must be as `JSON.parse` gives it. The delta shares parts of `after`. */
export function deltaOf(before: unknown, after: unknown, depth = 0): Delta {
  if (depth >= MAX_DEPTH) return { set: after };
  if (Array.isArray(before) && Array.isArray(after)) return listDelta(before, after, depth + 1);
  if (isPlain(before) && isPlain(after)) return objectDelta(before, after, depth + 1);
  if (typeof before === 'string' && typeof after === 'string' && after.length > LINE_LENGTH)
    return textDelta(before, after);
  return { set: after };
}

/** Leaves `before` as it is. Throws if the delta is malformed, or does not fit. */
export function applyDelta(before: unknown, delta: Delta): unknown {
  if ('set' in delta) return delta.set;
  if ('fields' in delta && isPlain(before)) {
    const fields = new Map(Object.entries(before));
    for (const name of delta.gone ?? []) fields.delete(name);
    for (const [name, inner] of delta.fields) fields.set(name, applyDelta(fields.get(name), inner));
    return Object.fromEntries(delta.order?.map((name) => [name, fields.get(name)]) ?? fields);
  }
  if ('items' in delta && Array.isArray(before)) {
    const take = partsOf<unknown[]>(before);
    return delta.items.flatMap((item) => {
      if (Array.isArray(item)) return take(item);
      return ['add' in item ? item.add : applyDelta(take([item.at, item.at + 1])[0], item.delta)];
    });
  }
  if ('text' in delta && typeof before === 'string') {
    const take = partsOf(before);
    return delta.text.map((part) => (typeof part === 'string' ? part : take(part))).join('');
  }
  throw new RangeError('The delta does not fit the value.');
}

/** Remembers the value that a reader has, in a copy of its own, since the writer may change its objects in place. */
export class DeltaSource {
  #known: unknown;

  /** The delta from the last value to this one. The first holds the whole value. */
  next(value: unknown): Delta {
    const delta = JSON.parse(JSON.stringify(deltaOf(this.#known, value))) as Delta;
    this.#known = applyDelta(this.#known, delta);
    return delta;
  }
}

function partsOf<Whole extends string | unknown[]>(whole: Whole): (part: Kept) => Whole {
  let position = 0;
  return ([start, end]) => {
    if (!(position <= start && start <= end && end <= whole.length))
      throw new RangeError('The delta names a part that the value does not have.');
    position = end;
    return whole.slice(start, end) as Whole;
  };
}

/** The order of the fields is kept too, because digests and the providers' caches depend on it. */
function objectDelta(before: Fields, after: Fields, depth: number): Delta {
  const names = namesOf(after);
  const isOld = (name: string): boolean => Object.hasOwn(before, name);
  const fields = names.flatMap((name): [string, Delta][] => {
    const old = isOld(name) ? before[name] : undefined;
    return isSame(old, after[name]) ? [] : [[name, deltaOf(old, after[name], depth)]];
  });
  const present = new Set(names);
  const gone = Object.keys(before).filter((name) => !present.has(name));
  const usual = [
    ...Object.keys(before).filter((name) => present.has(name)),
    ...names.filter((name) => !isOld(name)),
  ];
  // An object lists names that are numbers first, whenever they were added.
  const isInOrder = isSame(Object.keys(Object.fromEntries(usual.map((name) => [name, 0]))), names);
  return { fields, gone: gone.length > 0 ? gone : undefined, order: isInOrder ? undefined : names };
}

function listDelta(before: unknown[], after: unknown[], depth: number): Delta {
  const sources = findSources(before, after);
  const kept = new Set(sources);
  const items: Extract<Delta, { items: unknown }>['items'] = [];
  let position = 0;
  for (const [index, source] of sources.entries()) {
    if (source !== undefined) keep(items, [source, (position = source + 1)]);
    else if (position >= before.length || kept.has(position)) items.push({ add: after[index] ?? null });
    // It takes the place of an item that is gone, and may be that item with a small change.
    else items.push({ at: position, delta: deltaOf(before[position++], after[index] ?? null, depth) });
  }
  return { items };
}

function textDelta(before: string, after: string): Delta {
  const [oldLines, newLines] = [before.match(LINES) ?? [], after.match(LINES) ?? []];
  const starts = [0];
  for (const line of oldLines) starts.push(starts.at(-1)! + line.length);
  const text: (Kept | string)[] = [];
  for (const [index, source] of findSources(oldLines, newLines).entries()) {
    if (source !== undefined) keep(text, [starts[source]!, starts[source + 1]!]);
    else text.push((typeof text.at(-1) === 'string' ? (text.pop() as string) : '') + newLines[index]!);
  }
  return { text };
}

function keep(parts: unknown[], [start, end]: Kept): void {
  const last = parts.at(-1);
  if (Array.isArray(last) && last[1] === start) last[1] = end;
  else parts.push([start, end]);
}

/** For each item of `after`, the index of an equal one in `before`, if any. The indexes rise. */
function findSources(before: unknown[], after: unknown[]): (number | undefined)[] {
  let position = 0;
  let places: Map<string, number> | undefined;
  return after.map((item) => {
    if (position >= before.length) return undefined;
    if (isSame(before[position], item)) return position++;
    // The nearest one wins, so that a repeated item skips as little as it can.
    places ??= new Map(
      before
        .slice(position)
        .map((old, offset): [string, number] => [JSON.stringify(old), position + offset])
        .reverse(),
    );
    const found = places.get(JSON.stringify(item)) ?? -1;
    if (found < position) return undefined;
    position = found + 1;
    return found;
  });
}

/** Whether both would give the same JSON. */
function isSame(before: unknown, after: unknown): boolean {
  if (before === after) return true;
  if (Array.isArray(before) && Array.isArray(after))
    return before.length === after.length && before.every((item, index) => isSame(item, after[index]));
  if (!isPlain(before) || !isPlain(after)) return false;
  const [oldNames, names] = [Object.keys(before), namesOf(after)];
  return (
    oldNames.length === names.length &&
    names.every((name, index) => name === oldNames[index] && isSame(before[name], after[name]))
  );
}

function namesOf(fields: Fields): string[] {
  return Object.keys(fields).filter((name) => fields[name] !== undefined);
}

function isPlain(value: unknown): value is Fields {
  return typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype;
}
