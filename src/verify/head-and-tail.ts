/** A long text loses its middle: the first error and the summary tell the most. */
export function headAndTail(text: string, characters: number): string {
  if (text.length <= characters) return text;
  const half = Math.floor(characters / 2);
  // A cut must not leave half of a surrogate pair, which model APIs refuse.
  const head = text.slice(0, half).replace(/\p{Surrogate}$/u, '');
  const tail = text.slice(-half).replace(/^\p{Surrogate}/u, '');
  return `${head}\n[… ${text.length - head.length - tail.length} characters left out …]\n${tail}`;
}
