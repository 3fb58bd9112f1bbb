import { distance } from 'fastest-levenshtein';

/** The known name that the user most likely meant, if one is close. */
export function nearestName(typed: string, known: Iterable<string>): string | undefined {
  const normalise = (name: string): string =>
    name
      .slice(0, 100)
      .toLowerCase()
      .replace(/[\s_-]/g, '');
  const wanted = normalise(typed);
  let nearest: string | undefined;
  let minEdits = Math.max(2, Math.floor(wanted.length / 3)) + 1;
  for (const name of known) {
    const edits = distance(wanted, normalise(name));
    if (edits < minEdits && edits < wanted.length) [nearest, minEdits] = [name, edits];
  }
  return nearest;
}
