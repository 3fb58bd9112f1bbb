const MAX_DEPTH = 256;

/**
 * Says how JSON text passes the bounds on values and depth, if it does, as in "holds over 10 values".
 * Once parsed, `[{},{},…]` takes many times its size, and `[[[…` overflows stacks.
 */
export function jsonExcess(json: string, maxValues: number): string | undefined {
  let depth = 0;
  let values = 0;
  for (let index = 0; index < json.length; index++) {
    const character = json[index];
    if (character === '"') index = endOfString(json, index);
    else if (character === ']' || character === '}') depth--;
    else if (character === '[' || character === '{' || character === ',') {
      if (character !== ',' && ++depth > MAX_DEPTH) return `is nested over ${MAX_DEPTH} deep`;
      if (++values > maxValues) return `holds over ${maxValues} values`;
    }
  }
  return undefined;
}

/** The position of the closing quote, or the text's end. Searching is much faster than a look at each character. */
export function endOfString(json: string, start: number): number {
  for (let end = json.indexOf('"', start + 1); end !== -1; end = json.indexOf('"', end + 1)) {
    let before = end - 1;
    while (json[before] === '\\') before--;
    if ((end - before) % 2 === 1) return end;
  }
  return json.length;
}
