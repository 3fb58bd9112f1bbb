import { mkdirSync, statSync, writeFileSync } from 'node:fs';
import { dirname, extname, resolve } from 'node:path';
import { EXIT, UsageError } from '../../core/errors.js';
import { writingTo } from '../../core/full-disk.js';
import { printableLine } from '../../core/text.js';
import { evaluationReport } from '../../eval/report.js';
import { renderHtml } from '../../report/html.js';
import { renderJunit } from '../../report/junit.js';
import { renderMarkdown } from '../../report/markdown.js';
import type { Report } from '../../report/report.js';
import { runReport } from '../../report/run-report.js';
import { findRun } from '../../store/past-runs.js';
import { ProjectStore } from '../../store/project.js';
import type { CommonFlags } from '../flags.js';
import { printResult } from '../terminal.js';

const RENDERERS = { html: renderHtml, junit: renderJunit, markdown: renderMarkdown };
type Format = keyof typeof RENDERERS;
const EXTENSIONS: Record<string, Format> = {
  '.html': 'html',
  '.htm': 'html',
  '.xml': 'junit',
  '.md': 'markdown',
};

interface ReportFlags extends CommonFlags {
  out?: string;
  format?: Format;
}

export async function reportCommand(
  target: string | undefined,
  { root, json, out, ...flags }: ReportFlags,
): Promise<number> {
  const format = flags.format ?? (out === undefined ? 'html' : EXTENSIONS[extname(out).toLowerCase()]);
  if (!format)
    throw new UsageError(
      `The name ${out} does not tell the format. End it in .html, .xml or .md, or add --format.`,
    );
  const text = RENDERERS[format](await reportOf(root, target));
  if (out === undefined) {
    printResult(json, { format, text }, [text.trimEnd()]);
    return EXIT.complete;
  }
  const file = resolve(root, out);
  mkdirSync(dirname(file), { recursive: true });
  writingTo(file, () => writeFileSync(file, text));
  printResult(json, { format, file }, [`Wrote ${printableLine(file)}`]);
  return EXIT.complete;
}

async function reportOf(root: string, target: string | undefined): Promise<Report> {
  if (target !== undefined && statSync(resolve(root, target), { throwIfNoEntry: false })?.isDirectory())
    return evaluationReport(resolve(root, target));
  const store = new ProjectStore(root);
  return runReport(store, findRun(store, { run: target }));
}
