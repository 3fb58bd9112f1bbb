// Reads a recipe from the `install_config` of a SWE-rebench record.
import { shellQuote } from '../../protocol/command.js';
import { C_TOOLS, MVND } from './multilingual-recipes.js';
import type { Recipe } from './recipe.js';

/** As in `go_1.22.12`, `registry/node_18_base:latest` or `c:latest`. */
const BASE_IMAGE = /(?:^|\/)([a-z]+)(?:_(\d+(?:\.\d+)?)[\d.]*)?(?:_base)?(?::[^/]*)?$/;

/** Undefined if it asks for a language that we have no toolchain for. */
export function recipeFromConfig(config: Record<string, unknown>): Recipe | undefined {
  const base = texts(config.base_image_name ?? config.image_name)[0];
  const recipe = base === undefined ? withConda(config) : onBaseImage(base, texts(config.install));
  // Only a recipe that names GitHub reaches it, since the project's later commits are there.
  return recipe && JSON.stringify(recipe).includes('github.com') ? { ...recipe, hosts: ['github'] } : recipe;
}

/** The first version's form. `packages` holds conda's specs, or says which kind of file lists the packages. */
function withConda(config: Record<string, unknown>): Recipe | undefined {
  const version = /^\d\.\d+(?=(\.\d+)?$)/.exec(texts(config.python)[0] ?? '')?.[0];
  if (!version) return undefined;
  const packages = texts(config.packages).join(' ');
  const paths = (key: string): string[] => (texts(config[key]).length > 0 ? texts(config[key]) : [packages]);
  const listed =
    packages === 'requirements.txt'
      ? { requirementFiles: paths('reqs_path') }
      : packages === 'environment.yml'
        ? { environmentFiles: paths('env_yml_path') }
        : { conda: unquoted(packages) };
  return {
    python: { version, ...listed, pip: unquoted(texts(config.pip_packages).join(' ')) },
    prepare: texts(config.pre_install),
    install: texts(config.install),
    notBefore: firstUsableDay(version),
  };
}

/** The second version's form. There, a command that fails does not fail the build. */
function onBaseImage(name: string, commands: string[]): Recipe | undefined {
  const [, language, version] = BASE_IMAGE.exec(name) ?? [];
  const install = commands.map((command) => `bash -c ${shellQuote(command)} || true`);
  if (language === 'c') return { packages: C_TOOLS, install };
  if (!version) return undefined;
  switch (language) {
    case 'go':
    case 'rust':
      return { toolchains: { [language]: version }, install };
    case 'node':
      return { toolchains: { node: version }, install: ['corepack enable || true', ...install] };
    case 'java':
      return { toolchains: { java: version, maven: '3.9' }, install: [MVND, ...install] };
    case 'python':
      return {
        toolchains: { python: version },
        install: ['python -m pip install pytest setuptools wheel', ...install],
        notBefore: firstUsableDay(version),
      };
    default:
      return undefined;
  }
}

/** A year after that Python came out, when packages had caught up. Before 2021, pytest lacks options that records use. */
function firstUsableDay(python: string): string {
  return `${Math.max(2021, 2012 + Number(python.split('.')[1] ?? 0))}-10-01`;
}

function texts(value: unknown): string[] {
  return [value]
    .flat()
    .flatMap((each) => (typeof each === 'string' || typeof each === 'number' ? String(each) || [] : []));
}

/** The records' specs are written for a shell. */
function unquoted(specs: string): string[] {
  return (specs.match(/(?:"[^"]*"|'[^']*'|\S)+/g) ?? []).map((spec) =>
    spec.replace(/"([^"]*)"|'([^']*)'/g, '$1$2'),
  );
}
