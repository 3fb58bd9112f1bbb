export function count(amount: number, noun: string): string {
  return `${amount} ${noun}${amount === 1 ? '' : 's'}`;
}

/** The first few items on one line, and how many more there are. */
export function someOf(items: readonly string[], most = 5): string {
  const shown = items.slice(0, most).join(', ');
  return items.length > most ? `${shown} and ${items.length - most} more` : shown;
}

/** As `someOf`, for items that each take a line. */
export function someLines(lines: readonly string[], most: number): string[] {
  return lines.length > most ? [...lines.slice(0, most), `and ${lines.length - most} more`] : [...lines];
}

export const MAX_OUTPUT_CHARS = 30_000;
export const MAX_LINE_CHARS = 2000;

/** Keeps the head and the tail. The result has no half of a surrogate pair, which providers reject. */
export function headAndTail(text: string, maxChars: number): string {
  const half = Math.floor(maxChars / 2);
  const capped =
    text.length <= maxChars
      ? text
      : `${text.slice(0, half)}\n[${text.length - 2 * half} characters left out]\n${text.slice(-half)}`;
  return Buffer.from(capped).toString();
}

export function capLine(line: string, maxChars = MAX_LINE_CHARS): string {
  return line.length <= maxChars ? line : `${line.slice(0, maxChars)} [line cut]`;
}
