import { createReadStream, existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { stringify } from 'yaml';
import { streamsFromPlan } from '../../authoring/streams-from-plan.js';
import { decodeText } from '../../decode-text.js';
import { EXIT, UsageError } from '../../errors.js';
import { messageOf } from '../../protocol/error-details.js';
import { printable, printableLine } from '../../terminal-text.js';
import type { CommonFlags } from '../common-flags.js';
import { printProgress, printResult } from '../output.js';
import { writeNewFile } from './write-new-file.js';

interface LearnFlags extends CommonFlags {
  goal?: string;
  model?: string;
  out?: string;
}

const MAX_PLAN_BYTES = 1024 ** 2;
const OUT_REMEDY = 'Give --out another name, or remove that file.';

/** Prints a manifest for review, and runs nothing. */
export async function learnCommand(file: string | undefined, flags: LearnFlags): Promise<number> {
  const { root, json, goal, model } = flags;
  if ((file === undefined) === (goal === undefined))
    throw new UsageError('Give either a Markdown plan or --goal "what should change".');
  if (model !== undefined && goal === undefined)
    throw new UsageError('--model goes with --goal. Leave it out.');
  const out = flags.out === undefined ? undefined : resolve(root, flags.out);
  // Refused before the model is paid.
  if (out && existsSync(out)) throw new UsageError(`${out} exists already. ${OUT_REMEDY}`);

  const note = (message: string): void => printProgress(`note: ${printableLine(message)}`);
  let plan: string;
  if (goal === undefined) plan = await readPlan(root, file!);
  else {
    const { draftPlan } = await import('../../authoring/draft-plan.js');
    plan = await draftPlan(goal, { root, model, onNotice: note });
    // Shown first, so that a draft with a flaw can be mended by hand.
    printProgress(`${plan}\n`);
  }

  const { manifest, notes } = await streamsFromPlan(plan, root);
  const yaml = printable(stringify(manifest, { lineWidth: 0 }));
  if (out) writeNewFile(out, yaml, OUT_REMEDY);
  const shown = out ? `Wrote ${printableLine(out)}. Review it before you run it.` : yaml.replace(/\n$/, '');
  printResult(json, { plan, manifest, notes, file: out }, [shown]);
  if (!json) for (const message of notes) note(message);
  return EXIT.complete;
}

async function readPlan(root: string, file: string): Promise<string> {
  const bytes = await buffer(createReadStream(resolve(root, file), { end: MAX_PLAN_BYTES })).catch(
    (error: unknown) => {
      throw new UsageError(
        `${file} cannot be read (${messageOf(error)}). A relative path starts at ${root}.`,
      );
    },
  );
  if (bytes.length > MAX_PLAN_BYTES) throw new UsageError(`${file} is larger than 1 MiB. Split the plan.`);
  return decodeText(bytes, file);
}
