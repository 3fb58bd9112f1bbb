import { printable, printableJson } from '../terminal-text.js';

/** Prints a command's result: as a document with --json, and otherwise as lines for a person. */
export function printResult(json: boolean, document: object, lines: string[]): void {
  const text = json ? printableJson({ formatVersion: 1, ...document }) : printable(lines.join('\n'));
  process.stdout.write(`${text}\n`);
}

export function printProgress(message: string): void {
  process.stderr.write(`${printable(message)}\n`);
}
