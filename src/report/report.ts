import type { Phase } from '../core/events.js';
import type { TokenUsage } from '../protocol/model.js';

/** The kinds of status, in the order in which sections are shown. */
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
  /** The error that stopped the whole run. */
  error?: string;
  warnings: string[];
  /** What an evaluation ran with. Only the page shows it. */
  experiment?: { settings: [name: string, value: string][]; documents: Document[] };
  sections: Section[];
}

export interface Section {
  id: string;
  status: string;
  tone: Tone;
  /** The run can pass although this section fails. */
  optional?: boolean;
  deps: string[];
  summary?: string;
  /** The last thing that its agent said, unless that is its error. */
  lastWords?: string;
  /** Facts that the status does not tell, for the formats that show no lists. */
  remarks?: string[];
  error?: string;
  durationMs?: number;
  tokensUsed?: TokenUsage;
  costUsd?: number | null;
  spans: Span[];
  lists: List[];
  documents: Document[];
}

export interface Span {
  phase: Phase;
  from: number;
  to: number;
}

export interface List {
  title: string;
  /** The section's heading does not say how many items there are. */
  hidesCount?: boolean;
  items: { text: string; note?: string; tone?: Tone }[];
}

export interface Document {
  title: string;
  kind: 'diff' | 'log' | 'transcript';
  /** Reads the content when it is shown, and cuts it to about this many characters. */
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

export function textList(title: string, texts: string[] = []): List {
  return { title, items: texts.map((text) => ({ text })) };
}
