// The advice and the context that a fix stream gets for each category of failure.
import { posix } from 'node:path';
import type { ErrorCategory } from '../../core/errors.js';
import { nearestName } from '../../manifest/nearest-name.js';
import { importContext, typeContext } from './code-context.js';
import { captures, excerpts, type FailedAttempt, titledBlock } from './failed-attempt.js';

interface Guidance {
  advice: string;
  gather(attempt: FailedAttempt): Promise<string[]>;
}

const PACKAGE_FILES = ['package.json', 'requirements.txt', 'pyproject.toml', 'Cargo.toml', 'go.mod'];
const BLOCK_FORMAT = `\`\`\`orchex-artifact
{ "summary": "What changed.", "operations": [
  { "type": "create", "path": "a.txt", "content": "The whole file." },
  { "type": "edit", "path": "b.txt", "edits": [{ "search": "exact old text", "replace": "new text" }] },
  { "type": "delete", "path": "c.txt" } ] }
\`\`\``;

const TEST_FILE = /(^|\/)(tests?|__tests__|spec)\/|[._-](test|spec)\.\w+$|(^|\/)(test|check)[\w-]*\.\w+$/;
const COMPARISON =
  /^(?:E {2,}\S|\s*(?:[-+] |(?:expected|received|actual|left|right)\b[\w ]{0,20}:|AssertionError\b|assertion\b))|\bgot\b.*\bwant\b| [!=]== /i;
const MAX_WHOLE_FILE_CHARS = 6000;

const endings = (stem: string, list: string): string[] => list.split(' ').map((ending) => stem + ending);
const LINT_CONFIGURATION: [sources: RegExp, names: string[]][] = [
  [
    /\.([cm]?[jt]sx?|vue|svelte|css|json|md)$/,
    [
      ...endings('eslint.config', '.js .mjs .cjs .ts .mts'),
      ...endings('.eslintrc', ' .json .js .cjs .yml .yaml'),
      ...endings('.prettierrc', ' .json .js .yml .yaml'),
      ...endings('prettier.config', '.js .mjs .cjs'),
      ...['.oxlintrc.json', 'biome.json', 'biome.jsonc', 'package.json'],
    ],
  ],
  [/\.pyi?$/, ['ruff.toml', '.ruff.toml', '.flake8', '.pylintrc', 'pyproject.toml', 'setup.cfg', 'tox.ini']],
  [/\.go$/, endings('.golangci', '.yml .yaml .toml')],
  [/\.rs$/, ['clippy.toml', '.clippy.toml', 'rustfmt.toml', '.rustfmt.toml', 'Cargo.toml']],
];
const LINT_RULES = [
  /^ +\d+:\d+ +(?:error|warning) .* {2}([\w@/-]+)$/gm,
  /(?:^|:\d+:? )([A-Z]{1,4}\d{3,4})\b/gm,
  /\b(clippy::\w+|lint\/\w+\/\w+)/g,
  /\b(?:eslint[\w-]{0,30}|typescript|oxc|unicorn)\(([\w/-]+)\)/g,
];

const NOT_FOUND = /no such file or directory(?:, \w+|:) '([^'\n]{1,300})'|couldn't read `?([^`:\n]{1,300})/gi;

export const GUIDANCE: Partial<Record<ErrorCategory, Guidance>> = {
  syntax: {
    advice: 'The code does not parse. The cause may lie a little before the line that the parser names.',
    gather: aroundErrors,
  },
  type: {
    advice: 'Make the code agree with the types. Do not silence the checker with casts or comments.',
    gather: typeContext,
  },
  import: { advice: 'Import only files and names that exist.', gather: importContext },
  runtime: {
    advice: 'The code crashed. Follow the stack trace to the cause, and do not just catch the error.',
    gather: aroundErrors,
  },
  test: {
    advice: 'Make the code do what the tests expect. Do not weaken or skip a test.',
    gather: testContext,
  },
  lint: { advice: 'Make the code follow the rules. Do not switch a rule off.', gather: lintContext },
  dependency: {
    advice: 'A package is missing, or cannot be installed.',
    gather: packageFiles,
  },
  timeout: {
    advice:
      'Time ran out. If a command hung, look for an endless loop, a wait for input or a handle left open. ' +
      'Otherwise finish what is left in few steps, and run only quick commands.',
    gather: async (attempt) => [
      `The time limit is ${attempt.stream.timeoutMs / 1000} s.`,
      ...(await aroundErrors(attempt)),
    ],
  },
  context: {
    advice: 'The attempt lacked a file, or read more than the model can hold.',
    gather: missingFileContext,
  },
  artifact: {
    advice: 'The changes could not be accepted, so check which of them are in the workspace.',
    gather: async ({ stream }) => [
      titledBlock('The only paths that you may change', stream.owns.join('\n')),
      `Change files with the tools. If you send a block instead, send exactly one, of valid JSON:\n${BLOCK_FORMAT}`,
    ],
  },
};

export function aroundErrors({ locations, files }: FailedAttempt): Promise<string[]> {
  return excerpts(locations, files);
}

function packageFiles({ files, suspects }: FailedAttempt): Promise<string[]> {
  const paths = files.above(suspects, PACKAGE_FILES).slice(0, 4);
  return Promise.all(paths.map(async (path) => titledBlock(path, await files.read(path), 6000)));
}

/** Expected against actual, and the source of the tests that fail. */
async function testContext({ output, files, locations }: FailedAttempt): Promise<string[]> {
  const compared = output.split('\n').filter((line) => COMPARISON.test(line));
  const parts = [titledBlock('Expected against actual', compared.join('\n'), 3000)];
  // A test runner also names the files that pass, but gives line numbers only for those that fail.
  const withLines = locations.filter(({ path, line }) => line && TEST_FILE.test(path));
  const inTests = withLines.length > 0 ? withLines : locations.filter(({ path }) => TEST_FILE.test(path));
  for (const path of [...new Set(inTests.map((location) => location.path))].slice(0, 3)) {
    const source = (await files.read(path)) ?? '';
    const places = withLines.filter((location) => location.path === path);
    if (source.length > MAX_WHOLE_FILE_CHARS && places.length > 0)
      parts.push(...(await excerpts(places, files, 15)));
    else parts.push(titledBlock(`The failing test, ${path}`, source, MAX_WHOLE_FILE_CHARS));
  }
  const inCode = locations.filter(({ path }) => !TEST_FILE.test(path));
  return [...parts, ...(await excerpts(inCode, files))];
}

/** The rules that were broken, and the settings that apply to the files. */
async function lintContext({ output, files, locations, suspects }: FailedAttempt): Promise<string[]> {
  const names = LINT_CONFIGURATION.flatMap(([sources, list]) =>
    suspects.some((path) => sources.test(path)) ? list : [],
  );
  const settings = await Promise.all(
    files
      .above(suspects, names)
      .slice(0, 6)
      .map(async (path) =>
        titledBlock(`Configuration in ${path}`, lintSettings(path, (await files.read(path)) ?? '')),
      ),
  );
  return [
    titledBlock('Rules broken', captures(output, ...LINT_RULES).join('\n'), 1000),
    ...settings,
    ...(await excerpts(locations, files, 2)),
  ];
}

/** Keeps only the linters' settings of a file that configures many tools. */
function lintSettings(path: string, text: string): string {
  if (/(^|\/)package\.json$/.test(path)) return /"(eslintConfig|prettier)":\s*\{/.test(text) ? text : '';
  if (!/(^|\/)(pyproject\.toml|setup\.cfg|tox\.ini|Cargo\.toml)$/.test(path)) return text;
  return text
    .split(/^(?=\[)/m)
    .filter((table) => /^\[[^\]\n]*(ruff|flake8|pylint|pycodestyle|black|isort|lints)/.test(table))
    .join('');
}

/** The files that the attempt looked for in vain, or what it may have meant. */
async function missingFileContext({ stream, output, files, locations }: FailedAttempt): Promise<string[]> {
  const missing = captures(output, NOT_FOUND).slice(0, 4);
  if (missing.length === 0)
    return [
      'Read less than before: search first, read ranges of lines, and keep the output of commands short.',
    ];
  const names = new Set(files.paths.map((path) => posix.basename(path)));
  const parts = [
    'Only files that you own outlast your sandbox, so the work cannot rely on any other that you create.',
    stream.sandbox.visibility === 'declared' ? 'Your sandbox holds only the files that you own or read.' : '',
    titledBlock('Files that were not found', missing.join('\n')),
  ];
  for (const mention of missing) {
    const name = posix.basename(mention);
    for (const path of files.named(names.has(name) ? name : (nearestName(name, names) ?? '')).slice(0, 2))
      parts.push(
        titledBlock(
          `A file that does exist, ${path}`,
          (await files.read(path))?.trim() || '[No text to show.]',
        ),
      );
  }
  return [...parts, ...(await excerpts(locations, files))];
}
