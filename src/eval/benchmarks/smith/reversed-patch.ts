const SIDES: [string, string][] = [
  ['new file mode ', 'deleted file mode '],
  ['old mode ', 'new mode '],
  ['rename from ', 'rename to '],
];
const HUNK = /^@@ -(\d+(?:,(\d+))?) \+(\d+(?:,(\d+))?) @@/;

/** The patch that undoes a git diff of text files. */
export function reversedPatch(patch: string): string {
  const lines = patch.split('\n');
  const reversed: string[] = [];
  for (let at = 0; at < lines.length; at++) {
    const line = lines[at]!;
    const next = lines[at + 1] ?? '';
    const hunk = HUNK.exec(line);
    if (hunk) {
      reversed.push(line.replace(HUNK, '@@ -$3 +$1 @@'));
      // Without the count, a removed line `-- x` would look like a file's header.
      for (let left = Number(hunk[2] ?? 1) + Number(hunk[4] ?? 1); left > 0 && at + 1 < lines.length;) {
        const body = lines[++at]!;
        const mark = { '+': '-', '-': '+' }[body[0] as '+' | '-'] as string | undefined;
        reversed.push(mark ? mark + body.slice(1) : body);
        if (!body.startsWith('\\')) left -= mark ? 1 : 2;
      }
    } else if (line.startsWith('--- ') && next.startsWith('+++ ')) {
      reversed.push(`--- ${onSide('a', next.slice(4))}`, `+++ ${onSide('b', line.slice(4))}`);
      at++;
    } else reversed.push(reversedHeader(line));
  }
  return reversed.join('\n');
}

function reversedHeader(line: string): string {
  const [, from, to] = /^diff --git ("?a\/.*?) ("?b\/.*)$/.exec(line) ?? [];
  if (from && to) return `diff --git ${onSide('a', to)} ${onSide('b', from)}`;
  for (const [one, other] of SIDES) {
    if (line.startsWith(one)) return other + line.slice(one.length);
    if (line.startsWith(other)) return one + line.slice(other.length);
  }
  return line.replace(/^index (\w+)\.\.(\w+)/, 'index $2..$1');
}

function onSide(side: 'a' | 'b', path: string): string {
  return path.replace(/^("?)[ab]\//, `$1${side}/`);
}
