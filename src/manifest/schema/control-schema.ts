import * as z from 'zod';
import { flag, listOf, section, text, whole, word } from './values.js';

/** A bare word or flag stands for the whole map. */
function withShorthand<Schema extends z.ZodType>(shorthands: Record<string, object>, schema: Schema): z.ZodType<z.output<Schema>> {
  const expand = (value: unknown): unknown => {
    const name = typeof value === 'string' ? value.toLowerCase() : '';
    return Object.hasOwn(shorthands, name) ? shorthands[name] : value;
  };
  return z.preprocess(expand, schema).meta({ shorthands: Object.keys(shorthands) });
}

const SWITCHES = { auto: /^auto$/i, on: /^(true|yes|on|always)$/i, off: /^(false|no|off|never)$/i };
const POSITIONS = ['auto', 'on', 'off'] as const;

function positionOf(value: unknown): (typeof POSITIONS)[number] | undefined {
  return POSITIONS.find((position) => typeof value === 'string' && SWITCHES[position].test(value.trim()));
}

const commands = listOf(text).transform((list) => {
  const position = list.length === 1 ? positionOf(list[0]) : undefined;
  return position === undefined ? list : position === 'off' ? [] : ('auto' as const);
});

const modelStage = z.preprocess((value) => positionOf(value) ?? value, z.enum(POSITIONS, { error: 'auto, true or false' })).meta({ shorthands: ['true', 'false'] });

const NO_STAGES = { compile: 'off', lint: 'off', test: 'off', review: 'off', consensus: 'off' };

export const checksSchema = withShorthand(
  { auto: {}, true: {}, default: NO_STAGES, off: { ...NO_STAGES, parse: 'false' }, false: { ...NO_STAGES, parse: 'false' } },
  section({
    parse: flag.describe('Check the syntax of changed files. Default: true.'),
    compile: commands.describe('auto, false, or the commands that type-check the project.'),
    lint: commands.describe('auto, false, or the commands that lint it.'),
    test: commands.describe('auto, false, or the commands that test it.'),
    review: modelStage.describe('An independent model reads the diff: auto (complex changes), true or false.'),
    consensus: modelStage.describe('Three reviews decide by majority: auto (complex changes), true or false.'),
    reviewModel: word.describe("The reviewers' model. Default: the stream's."),
  }),
).describe('Stages beside verify: auto, off, or a map in which a stage that is left out is auto. Default: parse only.');

export const approvalSchema = withShorthand(
  { always: { diff: 'true' }, true: { diff: 'true' }, never: {}, false: {} },
  section({
    plan: flag.describe('The agent drafts a plan, and a person approves it before any work.'),
    diff: z.preprocess((value) => (value === 'always' ? 'true' : value), flag).meta({ shorthands: ['always'] }).describe('A person approves every diff before it lands.'),
    lines: whole(0, 1e9).describe('A diff of more changed lines than this needs approval.'),
    paths: listOf(text).describe('A diff that touches one of these needs approval.'),
  }),
).describe('When a person must approve: always, never, or a map of rules.');
