import { InvalidArgumentError } from 'commander';

/** A timer holds no more. */
const MOST_SECONDS = 2_000_000;

export function repeatable(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

function wholeNumber(least = 1, most = Number.MAX_SAFE_INTEGER): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${least} to ${most}.`);
  };
}

export const seconds = wholeNumber(1, MOST_SECONDS);
