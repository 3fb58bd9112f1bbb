// Only BuildKit reads here-documents in a Dockerfile, and the engine's API has the classic builder.

const OPENING = /^\s*RUN\s+((?:.*\s)?)<<(-?)(["']?)([A-Za-z_]\w*)\3(.*)$/i;
/** The builder reads lines of up to 64 kB, and JSON can make a character six times as long. */
const PIECE = /[^]{1,8000}/gu;
const WRITE = 'script=$(mktemp) && printf %s "$@" >"$script" && chmod +x "$script" && ';
const END = '; status=$?; rm -f "$script"; exit $status';

/** The Dockerfile with each `RUN` that has a here-document written as one that has none. */
export function withoutHeredocs(dockerfile: string): string {
  const lines = dockerfile.split('\n');
  const bare = lines.map((line) => line.replace(/\r$/, ''));
  const result: string[] = [];
  let shell = '/bin/sh -c';
  for (let index = 0; index < lines.length; index++) {
    const line = bare[index]!;
    if (/^\s*FROM\s/i.test(line)) shell = '/bin/sh -c';
    if (/^\s*SHELL\s/i.test(line)) shell = line.match(/"(\\.|[^"\\])*"/g)?.join(' ') ?? shell;
    const [, before = '', stripsTabs, , delimiter, after = ''] = OPENING.exec(line) ?? [];
    const content = (text: string): string => (stripsTabs ? text.replace(/^\t+/, '') : text);
    const end = delimiter ? bare.findIndex((each, at) => at > index && content(each) === delimiter) : -1;
    if (end < 0) {
      result.push(lines[index]!);
      continue;
    }
    // Alone, the document is the script. After a command it is that command's input, which the shell can handle.
    const script =
      `${before}${after}`.trim() === ''
        ? bare.slice(index + 1, end).map(content)
        : [line.replace(/^\s*RUN\s+/i, ''), ...bare.slice(index + 1, end + 1)];
    const run = script[0]?.startsWith('#!') ? '"$script"' : `${shell} ". $script"`;
    const command = ['/bin/sh', '-c', WRITE + run + END, 'sh', ...`${script.join('\n')}\n`.match(PIECE)!];
    result.push(`RUN [${command.map((word) => JSON.stringify(word)).join(', \\\n')}]`);
    index = end;
  }
  return result.join('\n');
}
