/** Cuts the middle: tools put the first error at the start and their summary at the end. */
export function cut(text: string, maxChars: number): string {
  if (text.length <= maxChars) return text;
  const half = Math.floor(maxChars / 2);
  const kept = `${text.slice(0, half)}\n[${text.length - 2 * half} characters left out]\n${text.slice(text.length - half)}`;
  // An API refuses half of a surrogate pair.
  return kept.replace(/\p{Surrogate}/gu, '');
}

/** The fence is longer than any in the text, so the text cannot end it and pass for an instruction. */
function fenced(text: string): string {
  const longest = (text.match(/`{3,}/g) ?? []).reduce((most, run) => Math.max(most, run.length), 2);
  const fence = '`'.repeat(longest + 1);
  return `${fence}\n${text.trimEnd()}\n${fence}`;
}

/** A titled part of a brief. Empty if there is nothing to show. */
export function exhibit(title: string, text: string | undefined, maxChars = 4000): string {
  return text?.trim() ? `### ${title.replace(/\s+/g, ' ')}\n${fenced(cut(text, maxChars))}` : '';
}

/** The first group that took part in each match, without repeats. */
export function captures(text: string, ...patterns: RegExp[]): string[] {
  const matches = patterns.flatMap((pattern) => [...text.matchAll(pattern)]);
  return [...new Set(matches.flatMap((match) => match.slice(1).find(Boolean) ?? []))];
}
