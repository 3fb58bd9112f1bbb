import { someOf } from '../../protocol/wording.js';

export function describeOwned(owns: readonly string[]): string {
  return owns.length > 0 ? `You own only: ${someOf(owns, 50)}.` : 'You own no files.';
}

export function adviseOnRefusal(owns: readonly string[]): string {
  return `${describeOwned(owns)} No other way of writing will work. If the plan needs this change, say so in your summary.`;
}
