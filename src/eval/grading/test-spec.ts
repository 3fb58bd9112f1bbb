import { UsageError } from '../../core/errors.js';
import { shellQuote } from '../../protocol/command.js';
import { count } from '../../protocol/wording.js';
import type { Instance } from '../instance.js';
import { completeEvalScript, writeEvalScript } from './eval-script.js';
import { findLogParser, PARSER_ALIASES } from './parsers/registry.js';
import { patchFiles } from './patch-files.js';

interface TestSpec {
  /** Absent for a user's own task that names no image. */
  image?: string;
  /** Run with bash once the prediction is applied, with stderr merged into stdout. */
  evalScript: string;
  logParser: string;
}

export interface ImageNaming {
  /** `swebench` by default. Empty or `none` for images that were built locally. */
  namespace?: string;
  /** `x86_64` by default, or `arm64`. */
  arch?: string;
  tag?: string;
}

/** As in the official list, `csv` has no dot. */
const NON_TEST_FILE = /(?:\.(?:json|png|txt|md|jpg|jpeg|pkl|yml|yaml|toml)|csv)$/;

/** What grading an instance takes: as its record states it, or else derived from repository and version. */
export function testSpecOf(instance: Instance, naming: ImageNaming = {}): TestSpec {
  const evalScript = evalScriptOf(instance);
  if (evalScript === undefined) throw cannotGradeError([[instance.id, missingScriptReason(instance)]]);
  return {
    image: instance.image ?? (instance.local ? undefined : deriveImage(instance, naming)),
    evalScript,
    logParser: logParserOf(instance),
  };
}

export function logParserOf(instance: Instance): string {
  refuseUnsupported([instance], { needsScript: false });
  return statedParser(instance);
}

export function deriveImage(
  { id }: Pick<Instance, 'id'>,
  { namespace = 'swebench', arch = 'x86_64', tag = 'latest' }: ImageNaming = {},
): string {
  const name = `sweb.eval.${arch}.${id.toLowerCase()}`;
  const isLocal = namespace === '' || namespace === 'none';
  return `${isLocal ? name : `${namespace}/${name.replaceAll('__', '_1776_')}`}:${tag}`;
}

/** Runs whole files: those of the test patch. Undefined for a repository outside Verified and Lite. */
export function deriveTestCommand(
  instance: Pick<Instance, 'repo' | 'version' | 'testPatch'>,
): string | undefined {
  const recipe = recipeOf(instance);
  if (!recipe) return undefined;
  const targets = patchFiles(instance.testPatch)
    .flatMap(({ from, to }) => to ?? from ?? [])
    .filter((path) => !NON_TEST_FILE.test(path))
    .map((path) => (instance.repo === 'django/django' ? djangoModule(path) : path));
  return [recipe.test, ...targets.map(quotedIfNeeded)].join(' ');
}

/** Throws one error that names every record that cannot be graded. Saved logs need no script. */
export function refuseUnsupported(instances: readonly Instance[], { needsScript = true } = {}): void {
  const lacks = instances.flatMap((instance): [string, string][] => {
    if (needsScript && !instance.evalScript && !instance.local && !recipeOf(instance)) {
      return [[instance.id, missingScriptReason(instance)]];
    }
    const parser = statedParser(instance);
    if (findLogParser(parser)) return [];
    return [[instance.id, parser ? `There is no log parser "${parser}"` : 'No log_parser is given']];
  });
  if (lacks.length > 0) throw cannotGradeError(lacks);
}

function statedParser(instance: Instance): string {
  return instance.logParser ?? recipeOf(instance)?.logParser ?? '';
}

function evalScriptOf(instance: Instance): string | undefined {
  const { evalScript, local, testPatch } = instance;
  // A local checkout may be a fresh repository that holds the base commit's files under another id.
  const commit = local ? 'HEAD' : instance.baseCommit;
  if (evalScript) return completeEvalScript(evalScript, testPatch, commit);
  if (local) {
    // In a shell of its own, the command may `exit` or use unset variables, and is not traced.
    const testCommand = `bash -c ${shellQuote(local.testCommand)}`;
    return writeEvalScript({ prepare: [], commit, testPatch, testCommand });
  }
  const recipe = recipeOf(instance);
  const testCommand = deriveTestCommand(instance);
  if (!recipe || !testCommand) return undefined;
  const activate = ['source /opt/miniconda3/bin/activate', 'conda activate testbed'];
  return writeEvalScript({
    prepare: [...activate, ...recipe.prepare, recipe.install],
    commit,
    testPatch,
    testCommand,
  });
}

function quotedIfNeeded(word: string): string {
  return /^[\w./+-]+$/.test(word) ? word : shellQuote(word);
}

function djangoModule(path: string): string {
  return path
    .replace(/\.py$/, '')
    .replace(/^tests\//, '')
    .replaceAll('/', '.');
}

function missingScriptReason({ repo }: Instance): string {
  return `No eval_script is given, and none can be derived for ${repo}`;
}

function cannotGradeError(lacks: [id: string, cause: string][]): UsageError {
  const idsByCause = new Map<string, string[]>();
  for (const [id, cause] of lacks) idsByCause.set(cause, [...(idsByCause.get(cause) ?? []), id]);
  return new UsageError(
    [
      `${count(lacks.length, 'record')} cannot be graded.`,
      ...[...idsByCause].map(([cause, ids]) => `  ${cause}: ${ids.join(', ')}`),
      `Leave them out, or give each an eval_script and a log_parser (${PARSER_ALIASES.join(', ')}).`,
    ].join('\n'),
  );
}

/** How the official images of one repository are tested. A classic record leaves all of this unsaid. */
interface Recipe {
  logParser: string;
  /** Runs before the project is installed again. */
  prepare: string[];
  install: string;
  /** Takes the test files as further arguments. */
  test: string;
}

const PIP = 'python -m pip install';
const UTF8_LOCALE = ['export LANG=en_US.UTF-8', 'export LANGUAGE=en_US:en', 'export LC_ALL=en_US.UTF-8'];

/** Covers the repositories of Verified and Lite. */
function recipeOf({ repo, version = '' }: Pick<Instance, 'repo' | 'version'>): Recipe | undefined {
  switch (repo) {
    case 'astropy/astropy':
      return recipe('astropy', {
        install: `${PIP} -e .[test] --verbose`,
        ...(/^(?:0\.\d|1\.[1-3])$/.test(version) && {
          test: 'pytest -rA -vv -o console_output_style=classic --tb=no',
        }),
      });
    case 'django/django':
      return djangoRecipe(version);
    case 'marshmallow-code/marshmallow':
      return recipe('marshmallow', { install: `${PIP} -e '.[dev]'` });
    case 'mwaskom/seaborn':
      return recipe('seaborn', { install: `${PIP} -e .[dev]`, test: 'pytest --no-header -rA' });
    case 'psf/requests':
      return recipe('requests', { install: `${PIP} .` });
    case 'pvlib/pvlib-python':
      return recipe('pvlib', { install: `${PIP} -e .[all]` });
    case 'scikit-learn/scikit-learn':
      return recipe('scikit', { install: `${PIP} -v --no-use-pep517 --no-build-isolation -e .` });
    case 'sphinx-doc/sphinx':
      return recipe('sphinx', { install: `${PIP} -e .[test]`, test: 'tox --current-env -epy39 -v --' });
    case 'sympy/sympy':
      return recipe('sympy', {
        test: "PYTHONWARNINGS='ignore::UserWarning,ignore::SyntaxWarning' bin/test -C --verbose",
      });
    case 'matplotlib/matplotlib':
    case 'pallets/flask':
    case 'pydata/xarray':
    case 'pydicom/pydicom':
    case 'pylint-dev/astroid':
    case 'pylint-dev/pylint':
    case 'pytest-dev/pytest':
    case 'pyvista/pyvista':
    case 'sqlfluff/sqlfluff':
      return recipe(repo.slice(repo.indexOf('/') + 1));
    default:
      return undefined;
  }
}

function recipe(parser: string, unusual: Partial<Recipe> = {}): Recipe {
  return {
    logParser: `parse_log_${parser}`,
    prepare: [],
    install: `${PIP} -e .`,
    test: 'pytest -rA',
    ...unusual,
  };
}

function djangoRecipe(version: string): Recipe {
  const options = version === '1.9' ? '' : ' --settings=test_sqlite --parallel 1';
  const test = `./tests/runtests.py --verbosity 2${options}`;
  if (/^[12]\./.test(version)) {
    const prepare = [...UTF8_LOCALE, 'export PYTHONIOENCODING=utf8'];
    return recipe('django', { test, prepare, install: 'python setup.py install' });
  }
  const generateLocale = "sed -i '/en_US.UTF-8/s/^# //g' /etc/locale.gen && locale-gen";
  return recipe('django', {
    test,
    prepare: version.startsWith('3.') ? [generateLocale, ...UTF8_LOCALE] : [],
  });
}
