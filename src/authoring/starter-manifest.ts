import { existsSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { parse } from 'jsonc-parser';
import { packagePath } from '../core/directories.js';
import { decodeText, printableJson } from '../core/text.js';
import { ProjectFiles } from '../manifest/project-files.js';

export interface Starter {
  yaml: string;
  language?: string;
  testCommand?: string;
  /** The path that the commented-out example stream owns. */
  source: string;
}

interface Toolchain extends Pick<Starter, 'language' | 'testCommand'> {
  /** Set where the default image lacks the language. */
  image?: string;
  /** Installs what the tests need and a run does not install by itself. */
  setup?: string;
}

const SCHEMA = 'schema/manifest.schema.json';
const PYTHON_FILES = ['pyproject.toml', 'setup.py', 'setup.cfg', 'requirements.txt', 'pytest.ini'];

/** A first manifest for the project, which runs with no key and changes no file. */
export function starterManifest(root: string): Starter {
  const files = new ProjectFiles(root);
  const { language, testCommand, image, setup } = toolchainOf(files);
  const name = basename(root) || 'project';
  const source = sourcePathOf(files, name);
  const verify = testCommand ? `verify: [${testCommand}]` : 'verify: [make test] # your test command';
  const yaml = `${schemaLine(root)}
feature: ${printableJson(name)}
${image ? `\nsandbox:\n  image: ${image} # the default image has no ${language}\n` : ''}
streams:
  # Needs no key and changes nothing.
  hello:
    commands: [echo Hello from the sandbox]${setup ? `\n    setup: [${setup}]` : ''}
    ${testCommand ? '' : '# '}${verify}

  # An agent. Uncomment it, write its plan, and set a key such as ANTHROPIC_API_KEY.
  # my-change:
  #   owns: [${printableJson(source)}]
  #   plan: |
  #     Say what to change: the files, the behaviour and the constraints.
${setup ? `  #   setup: [${setup}]\n` : ''}  #   ${verify}
`;
  return { yaml, language, testCommand, source };
}

/**
 * Tells an editor where the schema is. The project's own copy is preferred, since its path holds in every clone.
 */
function schemaLine(root: string): string {
  const installed = `node_modules/orchex-sandbox/${SCHEMA}`;
  const isInstalled = existsSync(join(root, installed));
  return `# yaml-language-server: $schema=${isInstalled ? `./${installed}` : pathToFileURL(packagePath(SCHEMA)).href}`;
}

function sourcePathOf(files: ProjectFiles, name: string): string {
  const module = name.replaceAll('-', '_');
  const folders = ['src', 'lib', 'app', module, 'internal', 'pkg', 'packages'];
  const folder = folders.find((each) => files.stat(each)?.isDirectory());
  if (folder) return `${folder}/`;
  return (
    ['index.js', 'index.ts', 'main.go', 'main.py', `${module}.py`].find((each) => files.stat(each)) ?? 'src/'
  );
}

function toolchainOf(files: ProjectFiles): Toolchain {
  const has = (path: string): boolean => files.stat(path)?.isFile() ?? false;
  const textOf = (path: string): string =>
    has(path) ? decodeText(readFileSync(join(files.root, path)), path) : '';
  const script = testScriptIn(textOf('package.json'));
  const node = has('package.json') && { language: has('tsconfig.json') ? 'TypeScript' : 'JavaScript' };
  if (node && script) return { ...node, testCommand: 'npm test' };
  if (has('go.mod'))
    return { language: 'Go', testCommand: 'go test ./...', image: 'golang:1', setup: 'go mod download' };
  if (has('Cargo.toml'))
    return { language: 'Rust', testCommand: 'cargo test', image: 'rust:1', setup: 'cargo fetch' };
  if (PYTHON_FILES.some(has)) {
    const hasTests = files.list('').some((path) => /(^|\/)(test_[^/]*|[^/]*_test)\.py$/.test(path));
    if (!hasTests) return { language: 'Python' };
    const isDeclared = /^pytest(?![\w-])/m.test(textOf('requirements.txt'));
    return {
      language: 'Python',
      testCommand: 'python3 -m pytest',
      setup: isDeclared ? undefined : 'python3 -m pip install pytest',
    };
  }
  return { ...node, testCommand: /^test\s*:(?!=)/m.test(textOf('Makefile')) ? 'make test' : undefined };
}

/** The project's test script, unless it is the placeholder from `npm init`, which always fails. */
function testScriptIn(packageJson: string): string | undefined {
  const script: unknown = parse(packageJson)?.scripts?.test;
  return typeof script === 'string' && !script.includes('no test specified') ? script : undefined;
}
