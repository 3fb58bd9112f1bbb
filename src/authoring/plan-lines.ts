/** Flattens a task's Markdown into lines that remember what introduces them, and whether they are ticked. */
import type { Token, Tokens } from 'marked';

export interface Line {
  /** Without its bullet, checkbox and bold marks. For a block of code, the whole block. */
  text: string;
  /** Only code has one. It is empty where the block names no language. */
  language?: string;
  /** The line or heading that introduces this one, such as "Files:". */
  lead: string;
  /** Whether it is, or belongs to, a ticked item. */
  isTicked: boolean;
  /** The first line of an item with a checkbox has one. */
  box?: Box;
  startsItem?: boolean;
}

export type Box = 'open' | 'ticked' | 'optional';

/** Kiro writes `[-]` for a task under way, and `[ ]*` for an optional one. */
const BOX = /^\[([ xX✓✔~/-]?)\](\\?\*(?!\*))?(?:\s+|$)/;
const BULLET = /^\s*(?:[-+*]|\d+[.)])\s+/;
const LABEL = /^[\w ]{1,20}:/;
const MAX_JOINED_LENGTH = 2000;

export function boxOf(item: Tokens.ListItem): Box | undefined {
  const box = BOX.exec(item.raw.replace(BULLET, ''));
  if (!box) return undefined;
  if (/[xX✓✔]/.test(box[1]!)) return 'ticked';
  return box[2] ? 'optional' : 'open';
}

export function firstLineOf(item: Tokens.ListItem): string {
  return item.raw.replace(BULLET, '').split('\n', 1)[0]!.replace(BOX, '');
}

export function linesOf(tokens: Token[], outerLead = '', isTicked = false): Line[] {
  let [sectionLead, lead] = [outerLead, outerLead];
  return tokens.flatMap((token): Line[] => {
    if (['html', 'space', 'hr', 'checkbox'].includes(token.type)) return [];
    if (token.type === 'list' || token.type === 'code') {
      const lines =
        token.type === 'list'
          ? (token as Tokens.List).items.flatMap((item) => itemLines(item, lead, isTicked))
          : [
              {
                text: (token as Tokens.Code).text,
                language: (token as Tokens.Code).lang ?? '',
                lead,
                isTicked,
              },
            ];
      lead = sectionLead;
      return lines;
    }
    const texts = unwrapped('text' in token ? String(token.text) : token.raw);
    if (token.type === 'heading') {
      lead = sectionLead = `${texts.join(' ').replace(/:$/, '')}:`;
      return texts.map((text) => ({ text, lead: '', isTicked }));
    }
    return texts.map((text) => {
      if (LABEL.test(text)) lead = sectionLead;
      const line = { text, lead, isTicked };
      if (text.endsWith(':')) lead = text;
      else if (lead.length > 30) lead = sectionLead;
      return line;
    });
  });
}

function itemLines(item: Tokens.ListItem, lead: string, isInTicked: boolean): Line[] {
  const box = boxOf(item);
  const isTicked = box === 'open' ? false : box === 'ticked' || isInTicked;
  const lines = linesOf(item.tokens, lead, isTicked);
  if (lines[0]) lines[0] = { ...lines[0], box, startsItem: true };
  return lines;
}

/** Joins the lines of a sentence that was wrapped, since its verb and its path may be on different lines. */
function unwrapped(text: string): string[] {
  const lines: string[] = [];
  for (const written of text.split('\n')) {
    const line = written
      .trim()
      .replace(BOX, '')
      .replace(/^(_{1,2}|\*)(?=[A-Z][\w ]{0,20}:)(.*?)\1(?=\s|$)/, '$2')
      .replace(/(`[^`]*`)|(?<![/*])\*\*(?![/*])/g, '$1')
      .trim();
    if (line === '') continue;
    const last = lines.at(-1);
    const continues =
      last !== undefined &&
      last.length < MAX_JOINED_LENGTH &&
      !LABEL.test(line) &&
      (last.endsWith(',') || (!/[.:!?|]$/.test(last) && !LABEL.test(last) && /^[a-z`(]/.test(line)));
    if (continues) lines[lines.length - 1] = `${last} ${line}`;
    else lines.push(line);
  }
  return lines;
}

/** The line without the marks that number it: `T012 [P] [US1]`, `2.1 (P)` or `Step 3:`. */
export function withoutNumber(text: string): string {
  return text.replace(
    /^(?:(?:T\d{2,4}[a-z]?\b|step \d+[a-z]?\b|\d+(?:\.\d+)*(?=[.):\s])|\[[\w +,-]{1,12}\](?!\()|\(P\))[\s.):–—-]*)+/i,
    '',
  );
}
