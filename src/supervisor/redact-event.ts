import type { Redactor } from '../broker/redactor.js';
import type { AttemptEvent, RunEvent } from '../events.js';

/**
 * What the record is read by: our own words, the manifest's ids, and files that have passed the gate.
 * A passed value such as `production` may well be part of one.
 */
const KEPT = new Set([
  'type',
  'status',
  'phase',
  'stage',
  'tier',
  'streamId',
  'attemptId',
  'parentStreamId',
  'conversation',
  'artifact',
  'fingerprint',
  'depRuns',
]);

export function redactEvent<Event extends RunEvent | AttemptEvent>(event: Event, redactor: Redactor): Event {
  if (redactor.secrets.length === 0) return event;
  return Object.fromEntries(
    Object.entries(event).map(([name, value]) => [name, KEPT.has(name) ? value : redactor.json(value)]),
  ) as Event;
}
