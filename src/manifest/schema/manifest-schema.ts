import * as z from 'zod';
import { MAX_TIMER_MS } from '../../protocol/command.js';
import { sharedKeys, statusSchema } from './stream-schema.js';
import { choice, flag, listOf, section, text, whole } from './values.js';

export const HEALING_STRATEGIES = ['fix_syntax', 'update_imports', 'install_dependencies'] as const;

const execution = section({
  concurrency: whole(1, 1000).describe('Most streams that run at once. Default: 3.'),
  delay: whole(0, MAX_TIMER_MS, 'milliseconds').describe('A pause in milliseconds. Default: 0.'),
  allowHandover: flag.describe('Two streams may own a path if one depends on the other. Default: false.'),
  combinedCheck: flag.describe('Build and verify once more on the combined result. Default: true.'),
});

const selfHealing = section({
  enabled: flag.describe('Default: true.'),
  maxAttempts: whole(0, 100).describe('Most attempts at a stream, fix streams included. Default: 3.'),
  strategies: listOf(choice(HEALING_STRATEGIES)).describe('Default: all but install_dependencies.'),
});

/** Streams are checked one by one against their own schema, so that a bad one hides no other problem. */
export const manifestSchema = section({
  $schema: text.describe('Where an editor finds this schema.'),
  feature: text.describe("Names the run. Default: the project folder's name."),
  created: text.describe('When the manifest was written. Has no effect.'),
  status: statusSchema.describe('Has no effect.'),
  ...sharedKeys,
  execution: execution.describe('How streams are scheduled.'),
  metadata: section({
    selfHealing: selfHealing.describe('Repair of failed streams by fix streams.'),
  }).describe('Further settings of the run.'),
  streams: z.unknown(),
});

export type ManifestInput = z.output<typeof manifestSchema>;
