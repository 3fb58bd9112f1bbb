import type { CommandOutcome } from '../events.js';
import { NOT_EXECUTABLE, REFUSAL } from '../protocol/command.js';

const NETWORK_ERROR =
  /\b(EAI_AGAIN|ENOTFOUND|ENETUNREACH)\b|could not resolve (host|proxy)|temporary failure (in name resolution|resolving)|name or service not known|network is unreachable|no such host|bad address '|UnknownHostException/i;

/** What to tell the user where a command seems to have failed on one of the sandbox's rules. */
export function sandboxHints({ output, exitCode }: CommandOutcome): string[] {
  const hints: string[] = [];
  if (NETWORK_ERROR.test(output))
    hints.push(
      'A sandbox has no network of its own. To reach a host, add it to sandbox.network.allow in the manifest.',
    );
  if (exitCode !== NOT_EXECUTABLE && REFUSAL.test(output))
    hints.push(
      'A stream can change only what it owns. Add the file to `owns`, or to `sandbox.scratch` if its changes should not land.',
    );
  return hints;
}
