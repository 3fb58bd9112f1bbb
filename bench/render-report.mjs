import { printableLine } from '../src/core/text.ts';

const HEADINGS = ['Measure', 'Engine', 'Ours', 'Against', 'Theirs', 'Ratio', 'Target', 'Result', 'Runs'];

export function renderReport({ machine, seconds, rows, failures }) {
  const table = [HEADINGS, HEADINGS.map(() => '---'), ...rows.map(cellsOf)];
  return [
    ...table.map((cells) => `| ${cells.join(' | ')} |`),
    '',
    ...failures.map(({ name, error }) => `- FAILED, ${name}: ${printableLine(error)}`),
    `- Figures are medians, and a ratio is ours over theirs. The benchmark took ${seconds} s.`,
    ...Object.entries(machine).map(([name, value]) => `- ${name}: ${value}`),
  ].join('\n');
}

function cellsOf({ measure, engine, unit, ours, against, peer, ratio, target, met, ourSamples }) {
  const speedUp = unit === 'ms' && ratio > 0 && ratio < 1 ? ` (${rounded(1 / ratio)}× faster)` : '';
  const result = met === null ? (ratio > 1 ? 'we lose' : 'we win') : met ? 'met' : 'MISSED';
  return [
    measure,
    engine,
    amount(ours, unit),
    against,
    amount(peer, unit),
    `${rounded(ratio)}×${speedUp}`,
    target ?? 'none',
    result,
    ourSamples.length,
  ];
}

function amount(value, unit) {
  return unit === 'ms' && value >= 1000 ? `${rounded(value / 1000)} s` : `${rounded(value)} ${unit}`;
}

function rounded(value) {
  return Number(value.toPrecision(3));
}
