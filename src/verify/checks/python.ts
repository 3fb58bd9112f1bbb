import { foldersAbove } from '../../workspace/tree.js';
import type { CommandStage, ProposedChange } from '../verification.js';
import { type Project, projectsOf } from './project.js';
import type { ToolCheck } from './tool-check.js';

const SOURCE = /\.py$/;
const TEST = /(^|\/)(test_[^/]*|[^/]*_test)\.py$/;
const SETTINGS = /(^|\/)(pyproject\.toml|setup\.cfg|pytest\.ini|tox\.ini|requirements[^/]*\.txt)$/;
const MARKERS = ['pyproject.toml', 'setup.py', 'setup.cfg', 'pytest.ini'];
const IMPORT = /^[ \t]*(?:from[ \t]+([\w.]+)[ \t]+)?import[ \t]*(\([^)]*\)|.*)/gm;

export async function pythonChecks(stage: CommandStage, change: ProposedChange): Promise<ToolCheck[]> {
  const projects = projectsOf(change, new RegExp(`${SOURCE.source}|${SETTINGS.source}`), MARKERS, '');
  return (await Promise.all(projects.map((project) => checksOf(stage, project)))).flat();
}

async function checksOf(stage: CommandStage, project: Project): Promise<ToolCheck[]> {
  const files = project.written(SOURCE);
  const settings = (await project.settings(['pyproject.toml', 'setup.cfg'])).join('\n');
  if (stage === 'compile') {
    const hasMypy = project.hasSettings(['mypy.ini', '.mypy.ini']) || /^\[(tool\.)?mypy\]/m.test(settings);
    const compile = moduleCheck(project, 'py_compile', '', files);
    if (!hasMypy) return [compile];
    // A changed signature breaks the callers, which mypy sees only if it is given them.
    const affected = (await affectedFiles(project)).filter(
      (path) => files.includes(path) || !TEST.test(path),
    );
    return [compile, moduleCheck(project, 'mypy', ' --no-pretty --cache-dir=/dev/null', affected)];
  }
  if (stage === 'lint') {
    if (!project.hasSettings(['ruff.toml', '.ruff.toml']) && !/^\[tool\.ruff\b/m.test(settings)) return [];
    const command = 'ruff check --no-fix --no-cache --force-exclude --output-format concise';
    return [project.check({ name: 'ruff', probe: 'command -v ruff' }, command, files)];
  }
  const affected = project.touches(SETTINGS) ? project.files(TEST) : await affectedFiles(project);
  const tests = affected.filter((path) => TEST.test(path));
  const check = moduleCheck(project, 'pytest', ' -q -rfE --maxfail=0 -p no:cacheprovider', tests);
  // Exit code 5 means that the files hold no test.
  return [{ ...check, command: (paths) => `${check.command(paths)} || exit $(($? == 5 ? 0 : $?))` }];
}

/** The probe runs outside the project, where no project file can shadow the module. */
function moduleCheck(project: Project, name: string, options: string, files: string[]): ToolCheck {
  const tool = {
    name: name === 'py_compile' ? 'python3' : name,
    probe: `cd / && python3 -c 'import ${name}'`,
  };
  return project.check(tool, `python3 -m ${name}${options}`, files);
}

/** The changed files and those that import them, however indirectly. */
async function affectedFiles(project: Project): Promise<string[]> {
  const files = project.files(SOURCE);
  // pytest loads these files without an import.
  const implied = (path: string): string[] =>
    foldersAbove(path).flatMap((folder) => [`/${folder}conftest.py`, `/${folder}__init__.py`]);
  const affected = await project.affected(
    files,
    (path, text) => [...importsOf(path, text), ...implied(path)],
    (path) => [`/${path}`, ...moduleNames(path)],
  );
  return files.filter((path) => affected.has(path));
}

/** Any folder may be on the module path, so `src/a/b.py` may be `src.a.b`, `a.b` or `b`. */
function moduleNames(path: string): string[] {
  const parts = path.replace(/(\/__init__)?\.py$/, '').split('/');
  return parts.map((_, start) => parts.slice(start).join('.'));
}

/** Importing `a.b` also runs `a`, and in `from a import b`, `b` may be a module. */
function importsOf(path: string, text: string): string[] {
  const code = text.replace(/#.*/g, '').replace(/\\\r?\n/g, ' ');
  return [...code.matchAll(IMPORT)].flatMap(([, from = '', list]) => {
    const dots = /^\.*/.exec(from)![0].length;
    const prefix = [...(dots > 0 ? path.split('/').slice(0, -dots) : []), ...from.split('.').filter(Boolean)];
    return list!.split(',').flatMap((item) => {
      const parts = [...prefix, ...(/[\w.]+/.exec(item)?.[0].split('.') ?? [])];
      return parts.map((_, last) => parts.slice(0, last + 1).join('.'));
    });
  });
}
