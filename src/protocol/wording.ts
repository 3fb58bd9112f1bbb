export function count(amount: number, noun: string): string {
  return `${amount} ${noun}${amount === 1 ? '' : 's'}`;
}

/** The first few items on one line, and how many more there are. */
export function someOf(items: readonly string[], max = 5): string {
  const shown = items.slice(0, max).join(', ');
  return items.length > max ? `${shown} and ${items.length - max} more` : shown;
}

/** As `someOf`, for items that each take a line. */
export function someLines(lines: readonly string[], max: number): string[] {
  return lines.length > max ? [...lines.slice(0, max), `and ${lines.length - max} more`] : [...lines];
}

/** Keeps the head and the tail. The result has no half of a surrogate pair, which providers reject. */
export function headAndTail(text: string, maxChars: number): string {
  const half = Math.floor(maxChars / 2);
  const capped =
    text.length <= maxChars
      ? text
      : `${text.slice(0, half)}\n[${text.length - 2 * half} characters left out]\n${text.slice(-half)}`;
  return Buffer.from(capped).toString();
}
