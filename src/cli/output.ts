import { printable, printableJson } from '../terminal-text.js';

/** Prints a command's result: as a document with --json, and otherwise as lines for a person. */
export function printResult(json: boolean, document: object, lines: string[]): void {
  const text = json ? printableJson({ formatVersion: 1, ...document }) : printable(lines.join('\n'));
  if (text) process.stdout.write(`${text}\n`);
}

/** For a command that goes on running: one line, which a script can wait for. */
export function printReady(json: boolean, document: object, line: string): void {
  process.stdout.write(`${printable(json ? JSON.stringify({ formatVersion: 1, ...document }) : line)}\n`);
}

export function printProgress(message: string): void {
  process.stderr.write(`${printable(message)}\n`);
}
