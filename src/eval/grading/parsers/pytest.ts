// The names that data sets expect were made by the official parsers, so their quirks are kept on purpose.
import { textBefore, lineParser, STATUSES, wordsOf, type TestResult } from './log-parser.js';

// oxlint-disable-next-line no-control-regex
const CONTROL_CHARACTERS = /[\u0001-\u001f]/g;

/** Names end at their first space. */
export const pytestPlain = lineParser(readSummaryLine);

/** As plain, but a parameter that is an absolute path keeps only its last segment. */
export const pytestOptions = lineParser((line) => {
  const result = readSummaryLine(line);
  return result && [withShortPath(result[0]), result[1]];
});

export const matplotlib = lineParser((line) =>
  readSummaryLine(line.replaceAll('MouseButton.LEFT', '1').replaceAll('MouseButton.RIGHT', '3')),
);

/** Keeps spaces in names, and also reads the `name STATUS` lines of older versions. */
export const pytestV2 = lineParser((coloured) => {
  const line = plainPytestLine(coloured);
  if (beginsWithStatus(line)) {
    const [status, ...name] = wordsOf(line.startsWith('FAILED') ? textBefore(line, ' - ') : line);
    return status && name[0] && !isSkipCount(status, name[0]) ? [name.join(' '), status] : undefined;
  }
  if (!STATUSES.some((status) => line.endsWith(status))) return undefined;
  const name = wordsOf(line);
  const status = name.pop();
  return status && name.length > 0 ? [name.join(' '), status] : undefined;
});

export function plainPytestLine(coloured: string): string {
  return coloured.replace(/\[\d+m/g, '').replace(CONTROL_CHARACTERS, '');
}

export const seaborn = lineParser((line) => {
  const [first, second] = wordsOf(line);
  if (!first || !second) return undefined;
  if (line.startsWith('FAILED')) return [second, 'FAILED'];
  if (line.includes(' PASSED ')) return second === 'PASSED' ? [first, 'PASSED'] : undefined;
  return line.startsWith('PASSED') ? [second, 'PASSED'] : undefined;
});

/** For users' own tasks: whole node ids, from the summary of `-rA` or the lines of `-v`. */
export const pytestWholeNames = lineParser((line) => {
  const [, status, rest] = /^(PASSED|FAILED|ERROR|XFAIL) (\S.*)$/s.exec(line) ?? [];
  if (status && rest) return [status === 'PASSED' ? rest.trimEnd() : withoutMessage(rest), status];
  const verbose = / (PASSED|FAILED|ERROR|XFAIL|SKIPPED)(?= \(| +\[|$)/.exec(line);
  if (!verbose?.[1] || !textBefore(line, ' ').includes('::')) return undefined;
  return [line.slice(0, verbose.index), verbose[1]];
});

/** A parameter may hold the ` - ` that otherwise starts the message. */
function withoutMessage(text: string): string {
  const name = textBefore(text, ' - ');
  if (!name.includes('[')) return name;
  const end = text.indexOf('] - ');
  return end < 0 ? text : text.slice(0, end + 1);
}

function readSummaryLine(line: string): TestResult | undefined {
  if (!beginsWithStatus(line)) return undefined;
  const [status, name] = wordsOf(line.startsWith('FAILED') ? line.replaceAll(' - ', ' ') : line);
  return status && name && !isSkipCount(status, name) ? [name, status] : undefined;
}

function beginsWithStatus(line: string): boolean {
  return STATUSES.some((status) => line.startsWith(status));
}

/** `SKIPPED [3] file:line` names no test. `PASSED [100%]` names none either, but data sets expect it. */
function isSkipCount(status: string, name: string): boolean {
  return status === 'SKIPPED' && /^\[\d+\]$/.test(name);
}

function withShortPath(name: string): string {
  const open = name.indexOf('[');
  const close = name.lastIndexOf(']');
  if (open < 0 || close < open) return name;
  const parameter = name.slice(open + 1, close);
  const isPath = /^\/(?!\/)/.test(parameter) && !parameter.includes('*');
  return `${name.slice(0, open)}[${isPath ? parameter.slice(parameter.lastIndexOf('/')) : parameter}]`;
}
