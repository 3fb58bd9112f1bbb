import { foldersAbove } from '../../workspace/tree.js';
import type { CommandStage, ProposedChange } from '../verification.js';
import { Project } from './project.js';
import type { ToolCheck } from './tool-check.js';

const SOURCE = /\.(java|kt|groovy|scala)$|(^|\/)src\/(main|test)\/|(^|\/)pom\.xml$|\.gradle(\.kts)?$/;

const BUILD_TOOLS = [
  {
    name: 'mvn',
    markers: ['pom.xml'],
    compile: 'mvn --batch-mode --quiet --offline test-compile',
    test: 'mvn --batch-mode --offline --fail-at-end test',
  },
  {
    name: 'gradle',
    markers: ['settings.gradle', 'settings.gradle.kts', 'build.gradle', 'build.gradle.kts'],
    compile: 'gradle --console=plain --quiet --offline --continue testClasses',
    test: 'gradle --console=plain --offline --continue test',
  },
];

/** Modules may need each other's jars, which the phases above do not make. */
const MAVEN_WITH_MODULES = {
  compile: 'mvn --batch-mode --quiet --offline -DskipTests package',
  test: 'mvn --batch-mode --offline --fail-at-end package',
};

/** A module needs its siblings, so the outermost build runs. Linters are plugins, and run as part of it. */
export async function javaChecks(stage: CommandStage, change: ProposedChange): Promise<ToolCheck[]> {
  if (stage === 'lint') return [];
  const builds = new Map<string, (typeof BUILD_TOOLS)[number]>();
  for (const { path } of change.artifact) {
    const found = (SOURCE.test(path) ? foldersAbove(path) : []).flatMap((folder) => {
      const tool = BUILD_TOOLS.find(({ markers }) => markers.some((name) => change.base.has(folder + name)));
      return tool ? [[folder, tool] as const] : [];
    });
    if (found.length > 0) builds.set(...found.at(-1)!);
  }
  return Promise.all(
    Array.from(builds, async ([folder, tool]) => {
      const project = new Project(folder, change);
      const hasModules = (await project.settings(['pom.xml']))[0]?.includes('<module>');
      const command = (hasModules ? MAVEN_WITH_MODULES : tool)[stage];
      return project.check({ name: tool.name, probe: `command -v ${tool.name}` }, command);
    }),
  );
}
