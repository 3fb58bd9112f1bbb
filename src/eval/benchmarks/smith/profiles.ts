// How SWE-smith tests each repository. A record does not say: there is a rule for each language, with exceptions.
import { lineParser, type LogParser, textBefore, wordsOf } from '../../grading/parsers/log-parser.js';
import { findLogParser } from '../../grading/parsers/registry.js';
import { patchedPaths, patchFiles } from '../../grading/patch-files.js';
import type { Instance } from '../../instance.js';

interface Profile {
  command: string;
  /** The suite is large, so the command gets the files of the listed tests. */
  takesFiles?: boolean;
  parser: LogParser;
  /** The files that hold these tests, as git's pathspecs. A prediction's changes to them are undone. */
  filesOf(this: void, tests: string[]): string[];
}

const STATUS = '(?<status>FAILED|PASSED|SKIPPED|ERROR|XFAIL)';
const STATUS_OF_WORD: Record<string, string> = {
  ok: 'PASSED',
  PASS: 'PASSED',
  FAIL: 'FAILED',
  SKIP: 'SKIPPED',
};
const CONDA = 'source /opt/miniconda3/bin/activate; conda activate testbed;';
const PYTEST = 'pytest --disable-warnings --color=no --tb=no --verbose';

const PYTHON: Profile = {
  command: `${CONDA} ${PYTEST}`,
  parser: firstMatch(new RegExp(`^(?<name>\\S+)\\s+${STATUS}`)),
  filesOf: (tests) => tests.map((name) => textBefore(name, '::')),
};

const GO: Profile = {
  command: 'go test -v ./...',
  // The second form is the line for a whole package.
  parser: firstMatch(
    /^\s*--- (?<status>PASS|FAIL|SKIP): (?<name>\S+)/,
    /^\s*(?<status>FAIL):?\s?(?<name>\S+)\s+\S/,
  ),
  filesOf: () => ['*_test.go'],
};

const RUST: Profile = {
  command: 'cargo test --verbose',
  parser: lineParser((line) => {
    const status = line.includes('... ok') ? 'PASSED' : line.includes('... FAILED') && 'FAILED';
    const end = line.lastIndexOf(' ... ');
    const name = (end < 0 ? line : line.slice(0, end)).replace(/^test /, '').trim();
    return status ? [name, status] : undefined;
  }),
  filesOf: () => [],
};

const tornadoParser = lineParser((line) => {
  if (line.endsWith('... ok')) return [textBefore(line, ' ... '), 'PASSED'];
  if (line.includes(' ... skipped ')) return [textBefore(line, ' ... '), 'SKIPPED'];
  return /^(?:ERROR|FAIL):/.test(line) ? [wordsOf(line).slice(1, 3).join(' '), 'FAILED'] : undefined;
});

const LARGE_SUITES = `conan-io__conan dask__dask getmoto__moto iterative__dvc modin-project__modin pandas-dev__pandas
  Project-MONAI__MONAI scrapy__scrapy sqlfluff__sqlfluff sunpy__sunpy sympy__sympy tobymao__sqlglot`;

const cargo = (options: string): Profile => ({ ...RUST, command: `${RUST.command} ${options}` });

/** By repository, without its commit. */
const EXCEPTIONS = new Map<string, Profile | undefined>([
  ...wordsOf(LARGE_SUITES).map((name): [string, Profile] => [name, { ...PYTHON, takesFiles: true }]),
  ...Object.entries<Profile | undefined>({
    HIPS__autograd: { ...PYTHON, parser: firstMatch(new RegExp(`^\\[gw\\d\\]\\s${STATUS}\\s(?<name>\\S+)`)) },
    mido__mido: {
      ...PYTHON,
      command: `${PYTHON.command} -rs -c /dev/null`,
      filesOf: (tests) => PYTHON.filesOf(tests).map((path) => path.replace(/^\.\.\/dev\//, '')),
    },
    paramiko__paramiko: {
      ...PYTHON,
      command: `${CONDA} pytest -rA --color=no --disable-warnings`,
      parser: firstMatch(new RegExp(`^${STATUS}\\s(?<name>\\S+)`)),
    },
    pydantic__pydantic: { ...PYTHON, command: `/root/.local/bin/uv run ${PYTEST}` },
    // SWE-smith's own command for mypy is incomplete unless only the tests to fix are run.
    python__mypy: undefined,
    tkrajina__gpxpy: { ...PYTHON, command: `${PYTHON.command} test.py` },
    tornadoweb__tornado: {
      command: `${CONDA} python -m tornado.test --verbose`,
      parser: tornadoParser,
      filesOf: (tests) =>
        tests.flatMap(
          (name) => /\s\(([\w.]+)\.\w+\)/.exec(name)?.[1]?.replaceAll('.', '/').concat('.py') ?? [],
        ),
    },
    'un33k__python-slugify': {
      command: `${CONDA} python test.py --verbose`,
      parser: firstMatch(/^(?<name>[\w\s,.()'-]+)\s\.{3}\s(?<status>ok|FAIL|ERROR)$/),
      filesOf: () => ['test.py'],
    },
    BurntSushi__ripgrep: cargo('--all'),
    'clap-rs__clap': { ...RUST, command: 'make test-full ARGS=--verbose' },
    huggingface__tokenizers: { ...RUST, command: `cd tokenizers && ${RUST.command}` },
    hyperium__hyper: cargo('--features full'),
    'rust-itertools__itertools': cargo('--all-features'),
    'rust-lang__mdBook': cargo('--workspace'),
    'tokio-rs__tokio': cargo('--features full -- --skip try_exists'),
    'uuid-rs__uuid': cargo('--all-features'),
  }),
]);

const LANGUAGES: Record<string, Profile> = { py: PYTHON, go: GO, rs: RUST };
const SOURCE_FILE = /\.(py|go|rs|[cm]?[jt]sx?|java|c|cc|cpp|cxx|h|hpp|cs|php)$/;

/** Undefined in the other languages, where nearly every repository has a command of its own. */
export function profileOf({ repo, goldPatch, tests, logParser }: Instance): Profile | undefined {
  const name = repo.replace(/\.\w+$/, '');
  const known = EXCEPTIONS.has(name) ? EXCEPTIONS.get(name) : profileOfLanguage(goldPatch);
  const command = tests?.command ?? known?.command;
  const parser = logParser === undefined ? known?.parser : findLogParser(logParser);
  return command && parser ? { filesOf: PYTHON.filesOf, ...known, command, parser } : undefined;
}

/** The language is that of the files with the bug, if they agree. */
function profileOfLanguage(patch: string): Profile | undefined {
  const extensions = new Set(
    patchedPaths(patchFiles(patch)).flatMap((path) => SOURCE_FILE.exec(path)?.[1] ?? []),
  );
  return extensions.size === 1 ? LANGUAGES[[...extensions][0]!] : undefined;
}

function firstMatch(...patterns: RegExp[]): LogParser {
  return lineParser((line) => {
    const { name, status = '' } = patterns.map((pattern) => pattern.exec(line)).find(Boolean)?.groups ?? {};
    return name === undefined ? undefined : [name, STATUS_OF_WORD[status] ?? status];
  });
}
