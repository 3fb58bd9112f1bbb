import type { YAMLError } from 'yaml';
import type { ManifestProblem, Position } from './manifest-error.js';

export const QUOTE_IT =
  "Put the value in 'single quotes' if it holds any of * ! { } [ ] , : # @ ` or a backslash.";

const REMEDIES: Partial<Record<YAMLError['code'], string>> = {
  TAB_AS_INDENT: 'Indent with spaces.',
  BAD_INDENT: 'Line up the items of one map or list, and close every bracket.',
  BAD_DQ_ESCAPE: "Write paths with / or use 'single quotes', in which a backslash is plain text.",
  MULTIPLE_DOCS: 'Keep one manifest in a file: remove the second "---".',
  RESOURCE_EXHAUSTION: 'Remove the nesting.',
};

/** What pasting leaves in a file. The parser's own words for these do not name the cause. */
const LEFTOVERS: [RegExp, cause: string, remedy: string][] = [
  [/^```/, 'this is a Markdown fence', 'Remove the lines that start with ```.'],
  [/^\s*\/[/*]/, 'JSON has no comments', 'Remove the comment, or start it with #.'],
  [/^(<{7}|={7}|>{7})/, 'this is the mark of a merge conflict', 'Resolve the conflict.'],
  [/(^ *|:)[\u00a0\u3000]/, 'this line holds a non-breaking or wide space', 'Replace it with a plain space.'],
];

export interface SyntaxFault {
  error: YAMLError;
  position: Position;
  line: string;
}

/** A leftover derails the parser, so where there is one, the other faults are no more than its echo. */
export function syntaxProblems(faults: SyntaxFault[]): ManifestProblem[] {
  const problem = (position: Position, cause: string, remedy: string): ManifestProblem => ({
    ...position,
    message: `Not valid YAML or JSON: ${cause}.`,
    remedy,
  });
  const leftovers = faults.flatMap(({ position, line }) => {
    const leftover = LEFTOVERS.find(([pattern]) => pattern.test(line));
    return leftover ? problem(position, leftover[1], leftover[2]) : [];
  });
  if (leftovers.length > 0) return leftovers;
  return faults.map(({ error: { code, message }, position }) =>
    problem(
      position,
      code === 'MULTIPLE_DOCS' ? 'the file holds several documents' : message.slice(0, 200),
      REMEDIES[code] ?? `Check the indentation, commas and brackets. ${QUOTE_IT}`,
    ),
  );
}
