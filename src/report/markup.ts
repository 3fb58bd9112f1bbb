import { printable } from '../core/text.js';

class Markup {
  constructor(readonly source: string) {}
}
export type { Markup };

type Part = Markup | string | number | false | undefined | Part[];

/** The only way to make HTML or XML here: whatever is put in is escaped, unless this tag made it. */
export function markup(literals: TemplateStringsArray, ...parts: Part[]): Markup {
  return new Markup(
    literals.reduce((source, literal, index) => source + sourceOf(parts[index - 1]) + literal),
  );
}

function sourceOf(part: Part): string {
  if (part instanceof Markup) return part.source;
  if (Array.isArray(part)) return part.map(sourceOf).join('');
  if (part === false || part === undefined) return '';
  return printable(String(part))
    .replace(/[\p{Surrogate}\ufffe\uffff]/gu, '\ufffd')
    .replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}
