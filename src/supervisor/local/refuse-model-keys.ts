import { modelKeysIn } from '../../broker/redactor.js';
import { UsageError } from '../../errors.js';
import { someOf } from '../../protocol/wording.js';
import { printableLine } from '../../terminal-text.js';
import { SecretScanner } from '../../workspace/secret-scanner.js';
import type { Attempt } from '../executor.js';

/** Shorter ones are stand-ins for local servers, such as `not-needed`, which a README may well quote. */
const SHORTEST_KEY = 20;
const MAX_SHOWN = 5;

/** Stops the run before a model key can enter a container by way of the manifest or a project file. */
export async function refuseModelKeys(
  { stream, snapshot }: Attempt,
  env: Record<string, string>,
): Promise<void> {
  const keys = modelKeysIn(env).filter((key) => key.length >= SHORTEST_KEY);
  const scanner = new SecretScanner(keys);
  const { sandbox, setup, build, commands, verify, plan } = stream;
  const fields = { 'sandbox.env': sandbox.env, setup, build, commands, verify, plan };
  for (const [field, value] of Object.entries(fields))
    if (scanner.isInText(JSON.stringify(value ?? '')))
      throw new UsageError(
        `${field} of the stream ${stream.id} holds a model key. No key enters a sandbox: remove it from the manifest.`,
      );
  const paths = await snapshot.pathsHolding(keys);
  if (paths.length > 0)
    throw new UsageError(
      `A model key is in ${printableLine(someOf(paths, MAX_SHOWN))}. ` +
        'No key enters a sandbox: move it to .env, or add the file to sandbox.hide.',
    );
}
