/** The kinds of value in a manifest. Scalars arrive as text. Each error message completes "Write …". */
import * as z from 'zod';
import { nearestName } from '../nearest-name.js';
import { MAX_PROBLEMS } from '../problems.js';

const SIZE = /^(\d+(?:\.\d+)?) ?(?:([kmgtKMGT])i?)?[bB]?$/;
const MIN_SIZE_BYTES = 6 * 1024 * 1024;
const A_SIZE = 'a size of 6m or more with its unit, such as 512m or 2g';

/** Names that other tools use for our keys, too far off for a spelling match. */
const SYNONYMS = new Map([
  ['dependsOn', 'deps'],
  ['dependencies', 'deps'],
  ['needs', 'deps'],
  ['files', 'owns'],
  ['prompt', 'plan'],
  ['run', 'commands'],
  ['retries', 'maxRetries'],
  ['environment', 'env'],
  ['golang', 'go'],
  ['jdk', 'java'],
]);

const trimmed = (value: unknown): unknown => (typeof value === 'string' ? value.trim() : value);

export const text = z.string({ error: "text, in 'single quotes' if it holds a colon or a bracket" });

export const word = text.trim().min(1, { error: 'a value, or remove the key' });

export function matching(pattern: RegExp, expected: string): z.ZodType<string> {
  return z.string({ error: expected }).trim().regex(pattern, { error: expected });
}

export const flag = z.preprocess(
  (value) => {
    if (typeof value !== 'string') return value;
    if (/^(true|yes|on)$/i.test(value.trim())) return true;
    return /^(false|no|off)$/i.test(value.trim()) ? false : value;
  },
  z.boolean({ error: 'true or false' }),
);

function toNumber(value: unknown): unknown {
  const typed = trimmed(value);
  const isNumber = typeof typed === 'string' && /^[+-]?(\d[\d_]*(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i.test(typed);
  return isNumber ? Number(typed.replaceAll('_', '')) : value;
}

export function decimal(min: number, max: number): z.ZodType<number> {
  const error = `a number from ${min} to ${max}, such as 1.5`;
  return z.preprocess(toNumber, z.number({ error }).min(min, { error }).max(max, { error }));
}

export function whole(min: number, max: number, unit = ''): z.ZodType<number> {
  const error = `a whole number${unit && ` of ${unit}`} from ${min} to ${max}`;
  return z.preprocess(toNumber, z.int({ error }).min(min, { error }).max(max, { error }));
}

export const byteSize = matching(SIZE, A_SIZE)
  .transform((size) => {
    const [, amount, unit = 'b'] = SIZE.exec(size)!;
    return Math.round(Number(amount) * 1024 ** 'bkmgt'.indexOf(unit.toLowerCase()));
  })
  .refine((bytes) => bytes >= MIN_SIZE_BYTES && Number.isSafeInteger(bytes), { error: A_SIZE });

export function choice<const Name extends string>(names: readonly Name[]): z.ZodType<Name> {
  return z.preprocess(trimmed, z.enum(names, { error: `one of ${names.join(', ')}` }));
}

/** One value stands for a list of one. */
export function listOf<Item>(item: z.ZodType<Item>): z.ZodType<Item[]> {
  return z.preprocess((value) => {
    if (value === undefined || Array.isArray(value)) return value;
    return value === '' ? [] : [value];
  }, z.array(item));
}

/**
 * A map of known keys, all optional. The error message for unknown keys holds one remedy per line, in their
 * order. `remedies` has those for keys that are no misspelling.
 */
export function section<Shape extends z.ZodRawShape>(
  shape: Shape,
  remedies: Record<string, string> = {},
): z.ZodObject<{ [Key in keyof Shape]: z.ZodOptional<Shape[Key]> }, z.core.$strict> {
  const keys = Object.keys(shape);
  const synonyms = [...SYNONYMS.keys()].filter((name) => keys.includes(SYNONYMS.get(name)!));
  const remedyFor = (key: string): string => {
    if (Object.hasOwn(remedies, key)) return remedies[key]!;
    const near = nearestName(key, [...keys, ...synonyms]);
    if (near === undefined) return `Remove it, or use one of ${keys.join(', ')}.`;
    return `Did you mean "${keys.includes(near) ? near : SYNONYMS.get(near)}"?`;
  };
  const error: z.core.$ZodErrorMap = (issue) =>
    issue.code === 'unrecognized_keys'
      ? issue.keys.slice(0, MAX_PROBLEMS).map(remedyFor).join('\n')
      : `a map with keys from ${keys.join(', ')}`;
  return z.strictObject(shape, { error }).partial();
}
