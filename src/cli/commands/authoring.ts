/** The commands that write a manifest: `init` and `learn`. */
import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { learnedYaml, streamsFromPlan } from '../../authoring/learned-manifest.js';
import { starterManifest } from '../../authoring/starter-manifest.js';
import { EXIT, UsageError } from '../../core/errors.js';
import { replaceFile } from '../../core/files.js';
import { withPath } from '../../core/full-disk.js';
import { readInput } from '../../core/input-file.js';
import { LIMITS } from '../../core/limits.js';
import { decodeText, printableLine } from '../../core/text.js';
import { existingManifest } from '../../manifest/loader.js';
import { codeOf } from '../../protocol/error-details.js';
import type { CommonFlags } from '../flags.js';
import { printProgress, printResult } from '../terminal.js';

const STARTER_FILE = 'orchex.yaml';
const OUT_REMEDY = 'Give --out another name, or remove that file.';

interface LearnFlags extends CommonFlags {
  goal?: string;
  /** False with --no-model. */
  model?: string | false;
  out?: string;
}

export async function initCommand({ root, json, force }: CommonFlags & { force?: boolean }): Promise<number> {
  const remedy = `Give --force to write a new ${STARTER_FILE} all the same.`;
  // A manifest by another name counts too, since runs would prefer the new orchex.yaml to it.
  const existing = force ? undefined : existingManifest(root);
  if (existing) throw new UsageError(`${existing} exists already. ${remedy}`);
  const { yaml, ...found } = await starterManifest(root);
  if (force) replaceFile(join(root, STARTER_FILE), yaml);
  else writeNewFile(join(root, STARTER_FILE), yaml, remedy);
  const summary = [
    `Wrote ${STARTER_FILE}${found.language ? ` for a ${found.language} project` : ''}.`,
    found.testCommand ? `Tests: ${found.testCommand}` : 'Found no test command. Add yours under "verify".',
    'Next: orchex-sandbox run',
  ];
  printResult(json, { file: STARTER_FILE, ...found }, summary);
  return EXIT.complete;
}

/** Prints a manifest for review, and runs nothing. */
export async function learnCommand(file: string | undefined, flags: LearnFlags): Promise<number> {
  const { root, json, goal, model } = flags;
  if ((file === undefined) === (goal === undefined))
    throw new UsageError('Give either a Markdown plan or --goal "what should change".');
  if (model === false && goal !== undefined)
    throw new UsageError('--goal needs a model to draft the plan. Leave out --no-model, or give a plan.');
  const out = flags.out === undefined ? undefined : resolve(root, flags.out);
  // This is checked first, so that no model call is paid for in vain.
  if (out && existsSync(out)) throw new UsageError(`${out} exists already. ${OUT_REMEDY}`);

  const note = (message: string): void => printProgress(`note: ${printableLine(message)}`);
  let plan: string;
  if (goal === undefined) plan = await readPlan(root, file!);
  else {
    const { draftPlan } = await import('../../authoring/draft-plan.js');
    plan = await draftPlan(goal, { root, model: model || undefined, onNotice: note });
    // The draft is printed before it is parsed, so that the user can correct one that is refused.
    printProgress(`${plan}\n`);
  }

  // The model that drafted a plan has named its files already.
  const ask = model === false || goal !== undefined ? undefined : { model, onNotice: note };
  const learned = await streamsFromPlan(plan, root, { planPath: file, ask });
  const yaml = learnedYaml(learned);
  if (out) writeNewFile(out, yaml, OUT_REMEDY);
  const shown = out ? `Wrote ${printableLine(out)}. Review it before you run it.` : yaml.replace(/\n$/, '');
  printResult(json, { plan, ...learned, file: out }, [shown]);
  if (!json) for (const message of learned.notes) note(message);
  return EXIT.complete;
}

async function readPlan(root: string, file: string): Promise<string> {
  const limit = { maxBytes: LIMITS.planBytes, remedy: 'Split the plan.' };
  return decodeText(await readInput(resolve(root, file), limit), file);
}

/** Never overwrites, and never writes through a link at the path. */
function writeNewFile(path: string, text: string, remedy: string): void {
  mkdirSync(dirname(path), { recursive: true });
  try {
    writeFileSync(path, text, { flag: 'wx' });
  } catch (error) {
    if (codeOf(error) === 'EEXIST') throw new UsageError(`${path} exists already. ${remedy}`);
    // A part of the file would stand in the way of the next try.
    if ((error as NodeJS.ErrnoException).syscall === 'write') rmSync(path);
    throw withPath(error, path);
  }
}
