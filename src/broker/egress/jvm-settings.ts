/**
 * Makes Maven and Gradle use the proxy, and this machine's mirrors and CAs. JAVA_TOOL_OPTIONS would reach every JVM,
 * but each would then announce it on stderr, which breaks scripts and tests that read it.
 */
import { createHash } from 'node:crypto';
import { PROXY_PORT } from '../../protocol/calls.js';
import { CONTAINER } from '../../protocol/container-layout.js';
import type { MavenSettings } from './package-managers/maven.js';

const TRUST_STORE = '/orchex/etc/truststore.jks';
const MAVEN_SETTINGS = '/orchex/etc/maven-settings.xml';
const JKS = {
  magic: 0xfeedfeed,
  version: 2,
  certificateTag: 2,
  password: 'changeit',
  salt: 'Mighty Aphrodite',
};

interface JvmSettings {
  env: Record<string, string>;
  /** By absolute path. They stay in a setup's layer, so that offline Maven and Gradle find what they have cached. */
  files: Record<string, string | Buffer>;
}

/** `certificates` replace the JDK's own CAs, unless there are none. */
export function jvmSettings(maven: MavenSettings, certificates: string[], isSetup: boolean): JvmSettings {
  const files: JvmSettings['files'] = {};
  const options = ['http', 'https'].map(
    (scheme) => `-D${scheme}.proxyHost=127.0.0.1 -D${scheme}.proxyPort=${PROXY_PORT}`,
  );
  if (certificates.length > 0) {
    files[TRUST_STORE] = trustStore(certificates);
    options.push(`-Djavax.net.ssl.trustStore=${TRUST_STORE}`);
  }
  // For other programs: JAVA_TOOL_OPTIONS=-XX:VMOptionsFile=/orchex/etc/jvm.options
  files['/orchex/etc/jvm.options'] = `${options.join('\n')}\n`;

  const hasRepositories = maven.mirrors.length + maven.repositories.length > 0;
  if (hasRepositories) files[MAVEN_SETTINGS] = settingsXml(maven);
  // `mvn` sources this file, so the image and the manifest can still set MAVEN_OPTS and MAVEN_ARGS.
  files['/etc/mavenrc'] = [
    `MAVEN_OPTS="${options.join(' ')} -Duser.home=$HOME`,
    // From 3.9 on, Maven ignores the JVM's proxy unless it is told not to.
    '  -Daether.connector.http.useSystemProperties=true -Daether.transport.apache.useSystemProperties=true',
    '  $MAVEN_OPTS"',
    // As global settings, they yield to a user's or a project's own.
    hasRepositories ? `set -- "$@" --global-settings ${MAVEN_SETTINGS}\n` : '',
  ].join('\n');

  // Only setup gets this file: it hands the home folder over to the agent when it ends.
  const central =
    maven.mirrors.find(({ mirrorOf }) => mirrorOf === 'central') ?? maven.mirrors.find(coversCentral);
  if (isSetup && central)
    files[`${CONTAINER.home}/.gradle/init.d/orchex-mirror.gradle`] = gradleMirror(central.url);
  // The JVM takes the home folder from /etc/passwd, which gives root another one than HOME.
  if (isSetup) options.push(`-Duser.home=${CONTAINER.home}`);
  // The start scripts of Gradle, its wrapper and sbt read JAVA_OPTS.
  return { env: { JAVA_OPTS: options.join(' ') }, files };
}

function coversCentral({ mirrorOf }: { mirrorOf: string }): boolean {
  const patterns = mirrorOf.split(',').map((pattern) => pattern.trim());
  return (
    !patterns.includes('!central') && ['*', 'external:*', 'central'].some((name) => patterns.includes(name))
  );
}

function settingsXml({ mirrors, repositories }: MavenSettings): string {
  const tag = (name: string, ...inner: string[]): string => `<${name}>${inner.join('')}</${name}>\n`;
  const fields = (values: Record<string, string>): string[] =>
    Object.entries(values).map(([name, value]) =>
      tag(
        name,
        value.replace(/[<>&]/g, (character) => `&#${character.charCodeAt(0)};`),
      ),
    );
  const listed = (name: string, forPlugins: boolean): string[] =>
    repositories
      .filter(({ isForPlugins }) => isForPlugins === forPlugins)
      .map(({ id, url, releases, snapshots }) =>
        tag(
          name,
          ...fields({ id, url }),
          tag('releases', tag('enabled', String(releases))),
          tag('snapshots', tag('enabled', String(snapshots))),
        ),
      );
  const profile = tag(
    'profile',
    tag('id', 'orchex'),
    tag('repositories', ...listed('repository', false)),
    tag('pluginRepositories', ...listed('pluginRepository', true)),
  );
  return tag(
    'settings',
    tag('mirrors', ...mirrors.map((mirror) => tag('mirror', ...fields({ ...mirror })))),
    tag('profiles', profile),
    tag('activeProfiles', tag('activeProfile', 'orchex')),
  );
}

/** Gradle does not read Maven's settings, so an init script points its `mavenCentral()` at the mirror. */
function gradleMirror(url: string): string {
  return `def useMirror = { repositories ->
  repositories.withType(MavenArtifactRepository).all { repository ->
    if (repository.url?.host in ['repo.maven.apache.org', 'repo1.maven.org']) {
      repository.url = new URI('${url.replace(/['\\]/g, '\\$&')}')
      if (repository.hasProperty('allowInsecureProtocol')) repository.allowInsecureProtocol = true
    }
  }
}
if (gradle.respondsTo('beforeSettings')) beforeSettings { settings ->
  useMirror(settings.buildscript.repositories)
  useMirror(settings.pluginManagement.repositories)
  if (settings.hasProperty('dependencyResolutionManagement')) useMirror(settings.dependencyResolutionManagement.repositories)
}
allprojects { project ->
  useMirror(project.buildscript.repositories)
  useMirror(project.repositories)
}
`;
}

/** A key store in the JKS format, which every JDK reads, and without a password. */
function trustStore(certificates: string[]): Buffer {
  const number = (value: number, bytes: number): Buffer =>
    Buffer.from(value.toString(16).padStart(bytes * 2, '0'), 'hex');
  const text = (value: string): Buffer[] => [number(value.length, 2), Buffer.from(value)];
  const entries = certificates.flatMap((pem, index) => {
    const der = Buffer.from(pem.replace(/-----[^-]+-----/g, ''), 'base64');
    const created = number(0, 8);
    return [
      number(JKS.certificateTag, 4),
      ...text(`ca-${index}`),
      created,
      ...text('X.509'),
      number(der.length, 4),
      der,
    ];
  });
  const body = Buffer.concat([
    number(JKS.magic, 4),
    number(JKS.version, 4),
    number(certificates.length, 4),
    ...entries,
  ]);
  const password = Buffer.from(JKS.password, 'utf16le').swap16();
  return Buffer.concat([body, createHash('sha1').update(password).update(JKS.salt).update(body).digest()]);
}
