import { printable, printableLine } from '../core/text.js';
import { headAndTail } from '../protocol/wording.js';
import { failuresFirst, type Report } from './report.js';
import { formatCost, formatDuration, formatStatus, formatTokens, shortLine } from './wording.js';

const MAX_ROWS = 200;
const MAX_ERRORS = 10;
const MARKS = { failed: '❌', open: '⏳', passed: '✅', idle: '➖' };

export function renderMarkdown(report: Report): string {
  const sections = failuresFirst(report.sections);
  const rows = sections.slice(0, MAX_ROWS).map((section) => {
    // In a table, a pipe ends the cell even inside a code span.
    const name = code(section.id.replaceAll('|', '¦'));
    const status = `${MARKS[section.tone]} ${plain(section.status)}`;
    return `| ${name} | ${status} | ${formatDuration(section.durationMs)} | ${formatTokens(section.tokensUsed)} | ${formatCost(section.costUsd)} |`;
  });
  const blocks = [
    `## ${MARKS[report.tone]} ${code(report.title)}: ${plain(report.status)}`,
    report.figures.map(({ label, value }) => `${plain(label)}: **${plain(value)}**`).join(' · '),
    report.error && fenced(report.error),
    [`| ${report.unit} | Status | Time | Tokens | Cost |`, '| --- | --- | --: | --: | --: |', ...rows].join(
      '\n',
    ),
    sections.length > MAX_ROWS && `${sections.length - MAX_ROWS} more are left out.`,
    ...sections
      .map(({ id, error, remarks = [] }) => ({
        id,
        texts: [error, remarks.join('\n')].flatMap((text) => text || []),
      }))
      .filter(({ texts }) => texts.length > 0)
      .slice(0, MAX_ERRORS)
      .map(({ id, texts }) => [`### ${code(id)}`, ...texts.map(fenced)].join('\n\n')),
    report.warnings.length > 0 && `### Warnings\n\n${fenced(report.warnings.join('\n'))}`,
  ];
  return `${blocks.filter(Boolean).join('\n\n')}\n`;
}

function plain(text: string): string {
  return formatStatus(text).replace(/[^\w $%@().,:]/g, '');
}

/** Untrusted text goes into a code span, where it cannot become a link, a mention or an image. */
function code(text: string): string {
  const line = printableLine(shortLine(text, 120));
  const ticks = ticksAround(line, 1);
  return `${ticks} ${line} ${ticks}`;
}

function fenced(text: string): string {
  const body = printable(headAndTail(text, 2000));
  const ticks = ticksAround(body, 3);
  return `${ticks}text\n${body}\n${ticks}`;
}

function ticksAround(text: string, minLength: number): string {
  return '`'.repeat(Math.max(minLength, ...(text.match(/`+/g) ?? []).map(({ length }) => length + 1)));
}
