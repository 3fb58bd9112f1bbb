import { type ErrorCategory, HEALABLE_CATEGORIES, UsageError } from '../../core/errors.js';
import type { Failure } from '../../core/events.js';
import { printableLine } from '../../core/text.js';
import type { Manifest } from '../../manifest/manifest.js';

type SelfHealing = Manifest['selfHealing'];

const MAX_ATTEMPTS = 100;
const STRATEGY_FOR: Partial<Record<ErrorCategory, string>> = {
  syntax: 'fix_syntax',
  import: 'update_imports',
};

/** Whether a fix stream may follow this failure. The caller checks the number of attempts. */
export function mayHeal({ enabled, strategies }: SelfHealing, { category, resumable }: Failure): boolean {
  if (!enabled || resumable || !HEALABLE_CATEGORIES.some((healable) => healable === category)) return false;
  const strategy = STRATEGY_FOR[category];
  return strategy === undefined || strategies.includes(strategy);
}

/** The manifest's settings, overridden by environment variables. An empty variable counts as unset. */
export function healingSettings(
  selfHealing: SelfHealing,
  env: Readonly<Record<string, string | undefined>>,
): SelfHealing {
  const enabled = env.ORCHEX_SELF_HEALING?.trim();
  const attempts = env.ORCHEX_MAX_HEALING_ATTEMPTS?.trim();
  if (enabled && !/^(true|false|1|0|on|off|yes|no)$/i.test(enabled))
    throw new UsageError(`ORCHEX_SELF_HEALING is "${printableLine(enabled)}". Set it to true or false.`);
  if (attempts && !(/^\d+$/.test(attempts) && Number(attempts) <= MAX_ATTEMPTS))
    throw new UsageError(
      `ORCHEX_MAX_HEALING_ATTEMPTS is "${printableLine(attempts)}". Set it to a whole number from 0 to ${MAX_ATTEMPTS}.`,
    );
  return {
    ...selfHealing,
    ...(enabled && { enabled: /^(true|1|on|yes)$/i.test(enabled) }),
    ...(attempts && { maxAttempts: Number(attempts) }),
  };
}
