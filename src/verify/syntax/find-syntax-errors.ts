import { someLines } from '../../protocol/wording.js';
import { printableLine } from '../../terminal-text.js';
import type { SyntaxFinding } from './messages.js';
import type { SyntaxParser } from './syntax-parser.js';

const MAX_LISTED = 5;

/** `undefined` where the file has no grammar or is too large. */
export async function findSyntaxErrors(
  path: string,
  content: Buffer,
  parser: SyntaxParser,
): Promise<SyntaxFinding[] | undefined> {
  return (await parser.ask('errors', path, content))?.map(({ finding }) => finding);
}

/** The findings in `after` that `before` did not have. */
export async function findNewSyntaxErrors(
  path: string,
  { before, after }: { before?: Buffer; after: Buffer },
  parser: SyntaxParser,
): Promise<SyntaxFinding[] | undefined> {
  const found = await parser.ask('errors', path, after);
  if (!found?.length) return found && [];
  const old = (before && (await parser.ask('errors', path, before))) ?? [];
  const unmatched = old.map(({ fingerprint }) => fingerprint);
  return found.flatMap(({ finding, fingerprint }) => {
    const at = unmatched.indexOf(fingerprint);
    if (at === -1) return [finding];
    unmatched.splice(at, 1);
    return [];
  });
}

export function listFindings(path: string, findings: SyntaxFinding[]): string {
  const lines = findings.map(({ line, column, message }) =>
    printableLine(`${path}:${line}:${column}: ${message}`),
  );
  return someLines(lines, MAX_LISTED).join('\n');
}
