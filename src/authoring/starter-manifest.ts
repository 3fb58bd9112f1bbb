import { existsSync } from 'node:fs';
import { basename, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { packagePath } from '../core/directories.js';
import { printableJson, printableLine } from '../core/text.js';
import { type ProjectReader, readText } from '../environment/dependencies/plan.js';
import { projectOnDisk } from '../environment/project-on-disk.js';
import { ProjectFiles } from '../manifest/project-files.js';
import { detectTests } from './test-command.js';

export interface Starter {
  yaml: string;
  language?: string;
  testCommand?: string;
  /** The path that the commented-out example stream owns. */
  source: string;
}

const SCHEMA = 'schema/manifest.schema.json';

/** A first manifest for the project, which runs with no key and changes no file. */
export async function starterManifest(root: string): Promise<Starter> {
  const files = new ProjectFiles(root);
  const project = await projectOnDisk(root);
  const { language, testCommand, setup } = await detectTests(project);
  const name = basename(root) || 'project';
  // A project's format check reads this file too, and each prefers its own kind of quotes.
  const feature = /^[A-Za-z][\w.-]*$/.test(name) && !/^null$/i.test(name) ? name : printableJson(name);
  const source = sourcePathOf(files, name);
  const verify = testCommand ? `verify: [${testCommand}]` : 'verify: [make test] # your test command';
  const yaml = `${await licenceHeader(project)}${schemaLine(root)}
feature: ${feature}

sandbox:
  cpus: 2 # many test suites assume more than one core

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

/** The comment that `pom.xml` starts with. Plugins such as Apache RAT fail the build for a file without it. */
async function licenceHeader(project: ProjectReader): Promise<string> {
  const pom = (await readText(project, 'pom.xml')) ?? '';
  const comment = /^\s*(?:<\?xml[^>]*>\s*)?<!--([^]{0,4000}?)-->/.exec(pom)?.[1] ?? '';
  if (!/licen[sc]e/i.test(comment)) return '';
  const lines = comment.trim().split(/\r\n?|[\n\u0085\u2028\u2029]/);
  return `${lines.map((line) => `# ${printableLine(line.trim())}`.trimEnd()).join('\n')}\n\n`;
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
