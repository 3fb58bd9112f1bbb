/**
 * What the first release lacks. A server or a worker drops the keys that it does not know, and would then verify the
 * work in another environment than the manifest's. So each says what it knows, and is given nothing else.
 */
import type { Job, SandboxSettings } from '../manifest/manifest.js';

/** Each as a manifest calls it. */
const LATER_SETTINGS = {
  devcontainer: 'sandbox.devcontainer',
  dockerfileOptions: 'the context, args and target of sandbox.dockerfile',
  history: 'sandbox.history',
  packages: 'sandbox.packages',
  platform: 'sandbox.platform',
  services: 'sandbox.services',
  toolchains: 'sandbox.toolchains',
} satisfies Partial<Record<keyof SandboxSettings, string>>;

const LATER_STREAM_KEYS = {
  effort: 'effort',
  prices: 'prices',
  program: 'outside agents',
} satisfies Partial<Record<keyof Job, string>>;

const LANDED = "the combined check's compile, lint and test";
const RESUME = 'how an agent goes on after an answer, feedback or a change to the manifest';

export const KNOWN_KEYS_HEADER = 'orchex-known-keys';
/** What this version sends in that header. */
export const KNOWN_KEYS = [
  ...Object.keys({ ...LATER_SETTINGS, ...LATER_STREAM_KEYS }),
  'landed',
  'resume',
].join(',');

interface Settings {
  stream: { sandbox: object; plan?: string };
  landed?: unknown;
  resume?: unknown;
}

/** The later settings that the attempt uses and whose keys are not in `known`, in the words of a message. */
export function unknownSettings({ stream, landed, resume }: Settings, known: string[]): string[] {
  const usedIn = (settings: object, names: Record<string, string>): [string, string][] =>
    Object.entries(names).filter(([key]) => (settings as Record<string, unknown>)[key]);
  const used = [...usedIn(stream.sandbox, LATER_SETTINGS), ...usedIn(stream, LATER_STREAM_KEYS)];
  if (landed) used.push(['landed', LANDED]);
  // An older one would judge the landed work without the agent's.
  if (resume ?? (landed && stream.plan !== undefined)) used.push(['resume', RESUME]);
  return used.filter(([key]) => !known.includes(key)).map(([, name]) => name);
}
