// A comparison as an SVG picture: each run's resolve rate against its cost.
import { count } from '../../protocol/wording.js';
import { markup, type Markup } from '../../report/markup.js';
import { formatCost, shortLine } from '../../report/wording.js';
import { formatPercent } from '../statistics.js';
import type { Comparison, RunScore } from './comparison.js';

const WIDTH = 760;
const AREA = { left: 64, right: WIDTH - 32, top: 76, bottom: 400 };
const LEGEND_TOP = AREA.bottom + 74;
const ROW = 26;
/** Costs that differ by more than this factor get a logarithmic axis. */
const LINEAR_SPAN = 20;
const COLOURS = ['#2853c7', '#b4470f', '#15753c', '#8a3ab9', '#0b7285', '#b02a67', '#6b5d00', '#475069'];

interface Axis {
  ticks: number[];
  /** From 0 at the first tick to 1 at the last. */
  share(value: number): number;
  isLogarithmic?: boolean;
}

export function isPlotted({ rate, costPerInstanceUsd }: RunScore): boolean {
  return rate !== null && costPerInstanceUsd !== null;
}

/** At least one run must be `isPlotted`. */
export function plotOf({ runs, instances }: Comparison): string {
  const plotted = runs.filter(isPlotted);
  const costs = costAxis(plotted.map((run) => run.costPerInstanceUsd!));
  const rates = linearAxis(Math.max(...plotted.map(({ rate }) => rate!.high)));
  const x = (cost: number): number => Math.round(AREA.left + costs.share(cost) * (AREA.right - AREA.left));
  const y = (rate: number): number => Math.round(AREA.bottom - rates.share(rate) * (AREA.bottom - AREA.top));
  const colourOf = (run: RunScore): string => COLOURS[runs.indexOf(run) % COLOURS.length]!;
  const dot = (run: RunScore, cx: number, cy: number): Markup =>
    markup`<circle cx="${cx}" cy="${cy}" r="10" fill="${colourOf(run)}" stroke="#fff"/><text x="${cx}" y="${cy + 4}" fill="#fff" font-size="11" font-weight="700" text-anchor="middle">${run.name}</text>`;

  const grid = [
    ...costs.ticks.map(
      (cost) =>
        markup`<path d="M${x(cost)} ${AREA.top}V${AREA.bottom}" stroke="#e6e9ef"/><text x="${x(cost)}" y="${AREA.bottom + 22}" text-anchor="middle">$${cost}</text>`,
    ),
    ...rates.ticks.map(
      (rate) =>
        markup`<path d="M${AREA.left} ${y(rate)}H${AREA.right}" stroke="#e6e9ef"/><text x="${AREA.left - 14}" y="${y(rate) + 4}" text-anchor="end">${rounded(rate * 100)}%</text>`,
    ),
  ];
  const bars = plotted.map((run) => {
    const [across, low, high] = [x(run.costPerInstanceUsd!), y(run.rate!.low), y(run.rate!.high)];
    return markup`<path d="M${across - 5} ${low}h10m-5 0V${high}m-5 0h10" fill="none" stroke="${colourOf(run)}" stroke-width="1.5"/>`;
  });
  const dots = plotted.map((run) => dot(run, x(run.costPerInstanceUsd!), y(run.rate!.estimate)));
  const legend = runs.map((run, index) => {
    const line = LEGEND_TOP + index * ROW;
    return markup`${dot(run, 34, line - 4)}<text x="52" y="${line}" fill="#1b2130">${shortLine(run.label, 56)}</text><text x="${AREA.right}" y="${line}" text-anchor="end">${figuresOf(run)}</text>`;
  });
  const height = LEGEND_TOP + runs.length * ROW;
  return markup`<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img" font-family="system-ui, sans-serif" font-size="13" fill="#5b6578">
<title>Resolve rate against cost</title><rect width="100%" height="100%" fill="#fff"/>
<text x="24" y="32" font-size="18" font-weight="700" fill="#1b2130">Resolve rate against cost</text>
<text x="24" y="52">On ${count(instances, 'instance')}, with 95% intervals</text>
${grid}
<text x="${(AREA.left + AREA.right) / 2}" y="${AREA.bottom + 44}" text-anchor="middle">Cost per instance${costs.isLogarithmic && ' (logarithmic)'}</text>
${bars}${dots}
${legend}</svg>
`.source;
}

function figuresOf({ rate, costPerInstanceUsd: cost }: RunScore): string {
  if (!rate) return 'nothing was graded';
  return `${formatPercent(rate.estimate)}, ${cost === null ? 'cost unknown, not drawn' : formatCost(cost)}`;
}

const rounded = (value: number): number => Number(value.toPrecision(6));

/** From zero, in at most five round steps. */
function linearAxis(highest: number): Axis {
  const reach = rounded(highest) || 1;
  const unit = 10 ** Math.floor(Math.log10(reach / 5));
  const step = unit * [1, 2, 5, 10].find((factor) => rounded(factor * unit * 5) >= reach)!;
  const steps = Math.ceil(rounded(reach / step));
  const ticks = Array.from({ length: steps + 1 }, (_, index) => rounded(index * step));
  return { ticks, share: (value) => value / (steps * step) };
}

function costAxis(costs: number[]): Axis {
  const [lowest, highest] = [Math.min(...costs), Math.max(...costs)];
  if (lowest === 0 || highest / lowest <= LINEAR_SPAN) return linearAxis(highest);
  const [from, to] = [Math.floor(Math.log10(lowest)), Math.ceil(Math.log10(highest))];
  const ticks = Array.from({ length: to - from + 1 }, (_, index) => rounded(10 ** (from + index)));
  return { ticks, share: (cost) => (Math.log10(cost) - from) / (to - from), isLogarithmic: true };
}
