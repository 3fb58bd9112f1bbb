/** The sandbox, the agent and the broker give advice on a manifest's keys. In order, what stands in for each. */
const REWORDINGS: [advice: RegExp, replacement: string][] = [
  [/`model: (\S+)` in the manifest/g, '--model $1'],
  [/`model`(?: in the manifest)?/g, '--model'],
  // An agent that its own limit stopped has had its try, so running again does not go on.
  [/ Raise the stream's budget\.\w+ and run again to go on\./g, ''],
  [/\bThe stream has used\b/g, 'The agent has used'],
  [/\bbudget\.maxCostUsd\b/g, 'a limit in dollars'],
  [/\bbudget\.maxTokens\b/g, '--max-tokens or --total-tokens'],
  [/ \(raise (?:sandbox\.\w+|timeoutMs)\)/g, ''],
  [/\bSet sandbox\.image\b/g, "Set the record's image"],
  [/ ?To [a-z ]+, add \S+ to sandbox\.network\.allow in the manifest\./g, ''],
  [/\bplan of the stream\b/g, 'The problem_statement of'],
  [/\bof the stream (?=\S+ holds)/g, 'of '],
  [/\bremove it from the manifest\b/g, 'remove it from the record'],
  [/\bmove it to \.env, or add the file to sandbox\.hide\b/g, 'use a commit without it, or another key'],
  [/, or split the stream(?=\.)| Split the stream\./g, ''],
];

/** A message for the user of `eval`, who has flags and records and no manifest. */
export function inEvalTerms(message: string): string {
  return REWORDINGS.reduce((text, [advice, replacement]) => text.replace(advice, replacement), message);
}
