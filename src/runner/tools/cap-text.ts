export const MAX_OUTPUT_CHARS = 30_000;
export const MAX_LINE_CHARS = 2000;

/** Keeps the head and the tail. The result has no half of a surrogate pair, which providers reject. */
export function capText(text: string, maxChars: number): string {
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
