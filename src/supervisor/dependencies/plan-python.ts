import { posix } from 'node:path';
import { type DependencyPlan, emptyPlan, LOCK_OUT_OF_STEP, type ProjectFiles } from './dependency-plan.js';
import { copyInto, readText, withoutUrlCredentials } from './project-files.js';
import { type PythonProject, readPythonProject } from './python-project.js';
import { readRequirements } from './requirements-files.js';
import { inFolder, quote, requireTool, TOOLS, withEnv } from './shell-commands.js';

const VENV = '/opt/orchex/venv';
const PIP_INSTALL = '-m pip install --no-cache-dir --no-input';
const UV_ENV = { UV_PROJECT_ENVIRONMENT: VENV, UV_PYTHON_DOWNLOADS: 'never', UV_NO_CACHE: '1' };

export async function planPython(project: ProjectFiles, folder: string): Promise<DependencyPlan | undefined> {
  const python = await readPythonProject(project, folder);
  const lockfile = await readText(project, posix.join(folder, 'uv.lock'));
  const plan =
    lockfile === undefined
      ? await planPip(project, folder, python)
      : await planUv(project, folder, python, lockfile);
  if (plan.install.length + plan.finish.length === 0) return undefined;
  plan.install.unshift(
    requireTool('Python 3 with venv (on Debian, python3-venv)', "python3 -c 'import ensurepip, venv'"),
    `python3 -m venv --system-site-packages ${VENV}`,
  );
  plan.env.VIRTUAL_ENV = VENV;
  plan.pathPrefix.unshift(`${VENV}/bin`);
  return plan;
}

async function planPip(
  project: ProjectFiles,
  folder: string,
  python: PythonProject,
): Promise<DependencyPlan> {
  const { entries, files, localProjects } = await readRequirements(project, folder);
  const plan = { ...emptyPlan(), files };
  const pip = (args: string[]): string =>
    inFolder(folder, `${VENV}/bin/python ${PIP_INSTALL} ${args.map(quote).join(' ')}`);
  // The pinned files come last and so win. Apart, because one hashed line makes pip ask for hashes of all.
  if (python.requirements.length > 0) plan.install.push(pipAnywhere(python.requirements));
  if (entries.length > 0) plan.install.push(pip(entries.flatMap((entry) => ['-r', entry])));

  if (python.runsInPlace && plan.install.length + localProjects.length === 0) return plan;

  const others = localProjects.filter((path) => !/^\.\/?$/.test(path) || !python.isPackage);
  if (others.length > 0) plan.finish.push(pip(others.flatMap((path) => ['-e', path])));
  if (!python.isPackage || others.some((path) => path.startsWith('.['))) return plan;
  if (python.isDynamic)
    plan.finish.push(pip(['-e', python.extras.length > 0 ? `.[${python.extras.join(',')}]` : '.']));
  else if (!python.plain) plan.finish.push(pip(['--no-deps', '-e', '.']));
  else plan.install.push(linkSource(folder, python.plain));
  return plan;
}

async function planUv(
  project: ProjectFiles,
  folder: string,
  python: PythonProject,
  lockfile: string,
): Promise<DependencyPlan> {
  // Without a network, `uv run` must not try to update the environment.
  const plan = { ...emptyPlan(), env: { ...UV_ENV, UV_NO_SYNC: '1' }, pathPrefix: [`${TOOLS}/uv/bin`] };
  const sources = Array.from(lockfile.matchAll(/^source = \{ (editable|virtual|directory|path) = "(.*?)"/gm));
  const members = sources.filter(([, kind]) => kind !== 'path').map(([, , path]) => `${path}/pyproject.toml`);
  for (const path of ['uv.lock', 'uv.toml', 'pyproject.toml', ...members].map((name) =>
    posix.join(folder, name),
  )) {
    const text = await readText(project, path);
    if (text !== undefined) plan.files.set(path, Buffer.from(withoutUrlCredentials(text)));
  }
  for (const [, kind, path = ''] of sources)
    if (kind === 'path') await copyInto(plan.files, project, posix.join(folder, path));

  const extras = python.extras.map((extra) => ` --extra ${extra}`).join('');
  const uv = withEnv(UV_ENV, `${TOOLS}/uv/bin/uv`);
  const sync = `${uv} sync --frozen --inexact --python ${VENV}/bin/python${extras}`;
  const checkLock = `${uv} lock --check >/dev/null 2>&1 || echo ${quote(LOCK_OUT_OF_STEP)}`;
  plan.install.push(
    `${VENV}/bin/python ${PIP_INSTALL} --target ${TOOLS}/uv uv`,
    inFolder(folder, `${sync} --no-install-local && { ${checkLock}; }`),
  );
  const built = sources.filter(([, kind]) => kind !== 'virtual').map(([, , path]) => path);
  if (python.plain && built.every((path) => path === '.'))
    plan.install.push(linkSource(folder, python.plain));
  else if (built.length > 0) plan.finish.push(inFolder(folder, sync));
  return plan;
}

/** Needs no file of the project, and so not its folder either. */
function pipAnywhere(requirements: string[]): string {
  return `${VENV}/bin/python ${PIP_INSTALL} -- ${requirements.map((each) => quote(withoutUrlCredentials(each))).join(' ')}`;
}

/** What an editable install of a pure Python project comes to, without needing its source. */
function linkSource(folder: string, { name, version, source }: NonNullable<PythonProject['plain']>): string {
  const record = `"$site"/${quote(`${name}-${version.replace(/[^\w.+!]/g, '_')}.dist-info`)}`;
  const metadata = ['Metadata-Version: 2.1', `Name: ${name}`, `Version: ${version}`].map(quote).join(' ');
  return [
    `site=$(${VENV}/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')`,
    `printf '%s/%s\\n' "$PWD" ${quote(posix.join(folder, source))} > "$site"/${name}.pth`,
    `mkdir -p ${record}`,
    `printf '%s\\n' ${metadata} > ${record}/METADATA`,
    `printf '%s,,\\n' ${name}.pth ${record}/METADATA ${record}/RECORD > ${record}/RECORD`,
  ].join(' && ');
}
