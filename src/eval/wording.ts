import type { Problem } from '../core/errors.js';

/** Errors advise on a manifest's keys. The user of `eval` has flags and records, so these replace that advice. */
const WORDINGS: Partial<Record<Problem['code'], (problem: Problem) => string>> = {
  memory_limit: ({ cause }) => cause,
  pids_limit: ({ cause }) => cause,
  disk_limit: ({ cause }) => cause,
  time_limit: ({ cause }) => cause,
  artifact_limit: ({ cause }) => cause,
  conversation_limit: ({ cause }) => cause,
  // An agent that its own limit stopped has had its try, so there is nothing to advise.
  stream_budget: ({ subject }) => `The agent has used ${subject}.`,
  run_budget: ({ cause }) => `${cause} Raise --total-tokens or --total-cost, and run again to go on.`,
  unpriced_model: ({ cause }) =>
    `${cause} So a limit in dollars cannot be enforced. Use --max-tokens or --total-tokens in its place, or choose another model.`,
  model_choice: ({ cause, subject }) =>
    `${cause} ${subject ? `Name another, as in --model ${subject}.` : "Check --model, and the provider's address if you have set one."}`,
  image_choice: ({ cause }) => `${cause} Set the record's image to one that the engine has.`,
  key_in_manifest: ({ cause, subject }) =>
    `The ${subject === 'plan' ? 'problem_statement' : subject} of ${cause} No key enters a sandbox: remove it from the record.`,
  key_in_files: ({ cause }) => `${cause} No key enters a sandbox: use a commit without it, or another key.`,
};

/** The same for errors that carry no problem. Each is a whole phrase of ours, so that a tool's words stay. */
const PHRASES = {
  'it needs more sandbox.cpus': 'it needs more --cpus',
  "The stream's tools or agent cannot be loaded": "The agent's graph cannot be loaded",
  " Use the manifest's approval to ask a person.": '',
  'Over its turns, the stream changed': 'Over its turns, the agent changed',
  'Remove the target from sandbox.dockerfile': 'Remove the target from the Compose file',
  'Cannot read sandbox.dockerfile': 'Cannot read the Dockerfile',
  'so sandbox.disk would not hold': 'so the disk limit would not hold',
  'sandbox.services cannot be used': "A task's services cannot be used",
  'Set sandbox.platform to one that the image is published for.': "Use an image for the engine's platform.",
};

/** An error's or a failure's message, for the user of `eval`. */
export function inEvalTerms({ message, problem }: { message: string; problem?: Problem }): string {
  const reworded = problem && WORDINGS[problem.code]?.(problem);
  return (
    reworded ?? Object.entries(PHRASES).reduce((text, [ours, other]) => text.replace(ours, other), message)
  );
}
