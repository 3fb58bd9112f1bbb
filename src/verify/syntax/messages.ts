// What `SyntaxParser` and its child process share: the languages, the limits and the messages.
import { posix } from 'node:path';

const EXTENSIONS = {
  bash: ['.sh', '.bash'],
  c: ['.c'],
  // A .h file may be C or C++, and the C++ grammar reads nearly all of both.
  cpp: ['.cc', '.cpp', '.cxx', '.h', '.hh', '.hpp', '.hxx'],
  css: ['.css'],
  go: ['.go'],
  html: ['.html', '.htm'],
  java: ['.java'],
  javascript: ['.js', '.jsx', '.mjs', '.cjs'],
  json: ['.json', '.jsonc'],
  python: ['.py', '.pyi'],
  ruby: ['.rb', '.rake', '.gemspec'],
  rust: ['.rs'],
  toml: ['.toml'],
  tsx: ['.tsx'],
  typescript: ['.ts', '.mts', '.cts'],
};

export const MAX_SOURCE_BYTES = 1024 * 1024;

export const PARSE_TIMEOUT_MS = 10_000;

/** Lines and columns count from 1. */
export interface SyntaxFinding {
  line: number;
  column: number;
  message: string;
}

export interface ParseRequest {
  job: keyof ParseAnswers;
  path: string;
  language: Language;
  text: string;
}

export interface ParseAnswers {
  /** A finding keeps its `fingerprint` when lines above it come and go. */
  errors: { finding: SyntaxFinding; fingerprint: string }[];
  interface: Map<string, string>;
}

/** There is no answer if the file could not be parsed within the limits on time and memory. */
export interface ParseReply {
  answer?: ParseAnswers[keyof ParseAnswers];
}

export type Language = keyof typeof EXTENSIONS;

export function languageOf(path: string): Language | undefined {
  const extension = posix.extname(path);
  return (Object.keys(EXTENSIONS) as Language[]).find((name) => EXTENSIONS[name].includes(extension));
}
