import { StreamError } from '../../core/errors.js';
import type { AttemptEvent } from '../../core/events.js';
import { printableLine } from '../../core/text.js';
import type { Artifact, FileEntry } from '../../protocol/file-entry.js';
import { someOf } from '../../protocol/wording.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import { type BlobSource, readBlob } from '../../workspace/blob-store.js';
import { languageOf, MAX_SOURCE_BYTES } from './messages.js';
import { askOwnParser, type SecondOpinion } from './own-parsers.js';
import { findNewSyntaxErrors, findSyntaxErrors, listFindings, SyntaxParser } from './syntax-parser.js';

const STAGE_MS = 120_000;
const MAX_REPORTED_FILES = 10;

export interface ParseInput {
  artifact: Artifact;
  source: BlobSource;
  /** The verify sandbox with the artifact applied, opened on the first call. */
  sandbox(): Promise<Sandbox>;
  emit(event: AttemptEvent): void;
}

/** Throws for a new syntax error that the language's own parser confirms. Any other new finding is a warning. */
export async function checkParse(input: ParseInput): Promise<void> {
  using parser = new SyntaxParser();
  const deadline = Date.now() + STAGE_MS;
  const evidence: { command: string; output: string }[] = [];
  const doubts: string[] = [];
  const unparsed: string[] = [];

  for (const change of input.artifact) {
    const { path } = change;
    if (!languageOf(path) || !change.after || change.after.type === 'symlink') continue;
    if (change.after.hash === change.before?.hash && change.before.type !== 'symlink') continue;
    if (evidence.length === MAX_REPORTED_FILES) break;
    const after = Date.now() < deadline ? await read(input.source, change.after) : undefined;
    const before = after && (await read(input.source, change.before));
    const findings = after && (await findNewSyntaxErrors(path, { before, after }, parser));
    if (!findings) unparsed.push(path);
    if (!after || !findings?.length) continue;

    const judge = (content: Buffer): Promise<SecondOpinion> => secondOpinion(path, content, parser, input);
    const verdict = await judge(after);
    const doubt = (reason: string): void => {
      doubts.push(`Possible syntax error, but ${reason}:\n${listFindings(path, findings)}`);
    };
    if (verdict.outcome !== 'rejected') doubt(verdict.reason);
    else if (change.before && change.before.size > MAX_SOURCE_BYTES)
      doubt('the old file is too large to compare');
    else if (before && (await judge(before)).outcome === 'rejected')
      doubt('the file did not parse before either');
    else evidence.push({ command: verdict.command, output: verdict.output });
  }

  const warnings = doubts.slice(0, MAX_REPORTED_FILES);
  if (doubts.length > warnings.length)
    warnings.push(`${doubts.length - warnings.length} more files have possible syntax errors.`);
  if (unparsed.length > 0)
    warnings.push(
      `Not checked for syntax errors (over 1 MiB, binary, or the parser gave up): ${printableLine(someOf(unparsed, 3))}.`,
    );
  for (const message of warnings) input.emit({ type: 'notice', level: 'warning', message });
  if (evidence.length === 0) return;
  const errors = evidence.map(({ output }) => output.split('\n').slice(0, 8).join('\n'));
  throw new StreamError(
    'syntax',
    ['The change does not parse. If it is meant not to, set `checks: { parse: false }`.', ...errors].join(
      '\n',
    ),
    { stage: 'parse', evidence },
  );
}

async function secondOpinion(
  path: string,
  content: Buffer,
  parser: SyntaxParser,
  input: ParseInput,
): Promise<SecondOpinion> {
  const language = languageOf(path);
  if (language !== 'json' && language !== 'toml') return askOwnParser(path, content, () => input.sandbox());
  // JSON and TOML were read by their exact parsers in the first place, so no other parser is needed.
  const findings = await findSyntaxErrors(path, content, parser);
  return findings?.length
    ? { outcome: 'rejected', command: `parse ${path}`, output: listFindings(path, findings) }
    : { outcome: 'unconfirmed', reason: 'a second parse did not find it' };
}

async function read(source: BlobSource, entry: FileEntry | null): Promise<Buffer | undefined> {
  if (!entry || entry.type === 'symlink' || entry.size > MAX_SOURCE_BYTES) return undefined;
  return readBlob(source, entry);
}
