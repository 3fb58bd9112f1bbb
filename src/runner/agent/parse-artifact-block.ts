import type { Edit } from '../tools/apply-edit.js';
import { CommandError } from '../tools/tool.js';

export type Operation =
  | { type: 'create'; path: string; content: string }
  | { type: 'edit'; path: string; edits: Edit[] }
  | { type: 'delete'; path: string };

export interface ArtifactBlock {
  operations: Operation[];
  summary: string;
}

const OPENING_FENCE = /(?:```|~~~)[ \t]*orchex-artifact[ \t]*(?=[\r\n{]|$)/i;

export function parseArtifactBlock(text: string): ArtifactBlock | undefined {
  const fence = OPENING_FENCE.exec(text);
  if (!fence) return undefined;
  const body = text.slice(fence.index + fence[0].length).trimStart();
  const json = leadingObject(body);
  if (OPENING_FENCE.test(body.slice(json.length))) throw malformed('The reply has more than one. Send one.');

  const { status, operations, summary, error } = fieldsOf(parseJson(json));
  if (typeof status === 'string' && /^(fail|error|blocked)/i.test(status)) {
    throw malformed(`Its status is "${status}": ${JSON.stringify(error ?? summary ?? 'no reason given')}`);
  }
  if (!Array.isArray(operations)) throw malformed('It needs an "operations" list.');
  return {
    operations: operations.map((operation, index) => parseOperation(operation, `Operation ${index + 1}`)),
    summary:
      typeof summary === 'string'
        ? summary
        : text
            .slice(0, fence.index)
            .replace(/[`~]+$/, '')
            .trim(),
  };
}

/** Ends where the braces balance, not at the next fence: strings in the object may hold fences of their own. */
function leadingObject(text: string): string {
  if (!text.startsWith('{')) throw malformed('It must hold one JSON object.');
  let depth = 0;
  let inString = false;
  for (let index = 0; index < text.length; index++) {
    const character = text[index];
    if (character === '"') inString = !inString;
    else if (inString) index += character === '\\' ? 1 : 0;
    else if (character === '{') depth++;
    else if (character === '}' && --depth === 0) return text.slice(0, index + 1);
  }
  throw malformed('Its JSON object never closes.');
}

function parseJson(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch (error) {
    throw malformed(`It is not valid JSON: ${(error as Error).message}`);
  }
}

function parseOperation(value: unknown, label: string): Operation {
  const fields = fieldsOf(value);
  const type = firstString(fields, 'type', 'op', 'action', 'operation')?.toLowerCase() ?? '';
  const path = firstString(fields, 'path', 'file', 'filePath', 'file_path');
  if (!path) throw malformed(`${label} needs a "path".`);
  if (['delete', 'remove'].includes(type)) return { type: 'delete', path };

  const content = firstString(fields, 'content', 'contents');
  if (['create', 'write', 'add', 'overwrite'].includes(type)) {
    if (content === undefined) throw malformed(`${label} (${path}) needs "content".`);
    return { type: 'create', path, content };
  }
  if (!['edit', 'modify', 'update', 'replace'].includes(type)) {
    throw malformed(`${label} (${path}) needs a "type" of create, edit or delete.`);
  }
  const edits: unknown[] = Array.isArray(fields.edits) && fields.edits.length > 0 ? fields.edits : [fields];
  const isWholeFile = edits[0] === fields && searchOf(fields) === undefined;
  if (isWholeFile && content !== undefined) return { type: 'create', path, content };
  return { type: 'edit', path, edits: edits.map((edit) => parseEdit(fieldsOf(edit), `${label} (${path})`)) };
}

function parseEdit(fields: Record<string, unknown>, label: string): Edit {
  const search = searchOf(fields);
  const replace = firstString(fields, 'replace', 'new_string', 'newString', 'newContent', 'newText', 'new');
  if (search === undefined || replace === undefined) {
    throw malformed(`${label} needs "edits", each with "search" and "replace".`);
  }
  return { search, replace, all: fields.replace_all === true };
}

function searchOf(fields: Record<string, unknown>): string | undefined {
  return firstString(fields, 'search', 'find', 'old_string', 'oldString', 'oldContent', 'oldText', 'old');
}

function fieldsOf(value: unknown): Record<string, unknown> {
  return typeof value === 'object' && value !== null ? (value as Record<string, unknown>) : {};
}

function firstString(fields: Record<string, unknown>, ...names: string[]): string | undefined {
  return names.map((name) => fields[name]).find((value) => typeof value === 'string');
}

function malformed(reason: string): CommandError {
  return new CommandError(reason, 'BAD_ARTIFACT');
}
