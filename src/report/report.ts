import type { Phase } from '../core/events.js';
import type { TokenUsage } from '../protocol/model.js';

/** In the order in which a reader wants them. */
const TONES = ['failed', 'open', 'passed', 'idle'] as const;
export type Tone = (typeof TONES)[number];

/** What every format is made from: a run, an evaluation or a job. All text in it is untrusted. */
export interface Report {
  title: string;
  status: string;
  tone: Tone;
  /** What a section stands for. */
  unit: 'Stream' | 'Instance' | 'Job';
  facts: string[];
  figures: { label: string; value: string }[];
  /** What stopped the whole of it. */
  error?: string;
  warnings: string[];
  sections: Section[];
}

export interface Section {
  id: string;
  status: string;
  tone: Tone;
  /** Its failure does not fail the whole. */
  optional?: boolean;
  deps: string[];
  summary?: string;
  /** For the formats that show no lists: what the status alone would hide. */
  remarks?: string[];
  error?: string;
  durationMs?: number;
  tokensUsed?: TokenUsage;
  costUsd?: number | null;
  spans: Span[];
  lists: List[];
  /** Read only when shown, each to about that many characters. */
  documents: Document[];
}

export interface Span {
  phase: Phase;
  from: number;
  to: number;
}

export interface List {
  title: string;
  items: { text: string; note?: string; tone?: Tone }[];
}

export interface Document {
  title: string;
  kind: 'diff' | 'log' | 'transcript';
  read(characters: number): Passage[];
}

export interface Passage {
  label?: string;
  text: string;
  isError?: boolean;
}

export function toneOf(status: string): Tone {
  if (['complete', 'completed', 'resolved', 'passed'].includes(status)) return 'passed';
  if (['in_progress', 'running', 'awaiting_approval', 'interrupted', 'incomplete'].includes(status))
    return 'open';
  return ['pending', 'skipped', 'blocked', 'not_graded'].includes(status) ? 'idle' : 'failed';
}

export function failuresFirst(sections: Section[]): Section[] {
  return sections.toSorted((one, other) => TONES.indexOf(one.tone) - TONES.indexOf(other.tone));
}
