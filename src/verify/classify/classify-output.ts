import type { ErrorCategory, Stage } from '../../errors.js';
import { isDiagnostic, plainLines } from './output-lines.js';
import { SIGNATURES } from './signatures.js';

const STAGE_CATEGORIES: Record<Stage, ErrorCategory> = {
  parse: 'syntax',
  build: 'runtime',
  compile: 'type',
  lint: 'lint',
  test: 'test',
  verify: 'test',
  review: 'lint',
  consensus: 'lint',
};

/** A linter's output takes too many forms to know them all, but its name is enough. */
const LINTER =
  /^(?:npx )?(?:eslint|oxlint|prettier|biome|ruff|flake8|pylint|black|cargo (?:clippy|fmt)|npm run lint)(?: [^;&|]*)?$/;

const QUOTED_IMPORT = /\| import \{([^}]+)\}/;
const NOT_CALLABLE = /^TypeError: (.+) is not a (?:function|constructor)$/;
const COMPILED_IMPORT = /^\(0 ?, [\w$]+\.[\w$]+\)$|^__vi\w+\.[\w$]+$/;

/** The root cause of a command that exited non-zero. */
export function classifyOutput(input: { command: string; output: string; stage?: Stage }): ErrorCategory {
  const lines = plainLines(input.output);
  const diagnostics = lines.filter(isDiagnostic);
  for (const [category, ...patterns] of SIGNATURES) {
    if (!patterns.some((pattern) => diagnostics.some((line) => pattern.test(line)))) continue;
    return category === 'runtime' && callsMissingExport(lines) ? 'import' : category;
  }
  if (LINTER.test(input.command)) return 'lint';
  return input.stage ? STAGE_CATEGORIES[input.stage] : 'runtime';
}

/** Vitest and Jest import a missing export as `undefined`, so it only shows when it is called. */
function callsMissingExport(lines: string[]): boolean {
  const imported = new Set(lines.flatMap((line) => QUOTED_IMPORT.exec(line)?.[1]?.split(/[ ,]+/) ?? []));
  return lines.some((line) => {
    const callee = NOT_CALLABLE.exec(line)?.[1];
    return callee !== undefined && (imported.has(callee) || COMPILED_IMPORT.test(callee));
  });
}
