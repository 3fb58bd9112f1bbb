// The CLI is one script with the packages that every run needs, so that a start reads one file.
// What it imports with `await import()` is still evaluated only then.
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';

/** Large, and needed by some runs only. */
const EXTERNAL = [
  '@anthropic-ai/sdk',
  '@anthropic-ai/bedrock-sdk',
  '@anthropic-ai/vertex-sdk',
  '@azure/identity',
  '@modelcontextprotocol/sdk',
  '@pydantic/genai-prices',
  'openai',
  'undici',
  '@fastify/rate-limit',
  '@fastify/swagger',
  'fastify',
  'fastify-type-provider-zod',
  'prom-client',
  'bullmq',
  'ioredis',
];

/** Parts of dockerode that we never call: BuildKit over gRPC, its own SSH client, and packing a folder. */
const UNUSED = {
  dockerode: ['./session', './buildkit', 'tar-fs', '@balena/dockerignore'],
  'docker-modem': ['./ssh'],
};

/** Modules that a package loads at its start, and that few runs use. */
const DEFERRED = {
  commander: ['node:child_process'],
  'docker-modem': ['https', './http_duplex'],
};

const deferRarelyUsed = {
  name: 'defer-rarely-used',
  setup(bundler) {
    for (const [name, paths] of Object.entries(DEFERRED)) {
      bundler.onResolve(
        { filter: new RegExp(`^(${paths.join('|')})$`) },
        ({ path, importer, namespace, resolveDir }) =>
          namespace === 'file' && importer.includes(join('node_modules', name, 'lib'))
            ? { path, namespace: 'deferred', pluginData: resolveDir }
            : undefined,
      );
    }
    bundler.onLoad({ filter: /./, namespace: 'deferred' }, ({ path, pluginData }) => ({
      resolveDir: pluginData,
      contents: `const load = () => require('${path}');
        module.exports = new Proxy(function () {}, {
          get: (_, key) => load()[key],
          construct: (_, args) => new (load())(...args),
        });`,
    }));
  },
};

const leaveOutUnused = {
  name: 'leave-out-unused',
  setup(bundler) {
    for (const [name, paths] of Object.entries(UNUSED)) {
      bundler.onResolve({ filter: new RegExp(`^(${paths.join('|')})$`) }, ({ path, importer }) =>
        importer.includes(join('node_modules', name, 'lib')) ? { path, namespace: 'unused' } : undefined,
      );
    }
    bundler.onLoad({ filter: /./, namespace: 'unused' }, ({ path }) => ({
      contents: `module.exports = () => { throw new Error("dockerode's ${path} is not in the bundle."); };`,
    }));
  },
};

/** Returns the files to write: the launcher, the program, and the licences of the packages in it. */
export async function bundleCli(common) {
  const { outputFiles, metafile } = await build({
    ...common,
    entryPoints: ['src/cli/main.ts'],
    format: 'cjs',
    external: EXTERNAL,
    mainFields: ['module', 'main'],
    plugins: [leaveOutUnused, deferRarelyUsed],
    // A script that comes from V8's cache cannot call import().
    supported: { 'dynamic-import': false },
    define: { 'import.meta.dirname': '__dirname' },
    banner: { js: '(function (require, __dirname) {' },
    // The comment changes the program's name, so that a measured run shares no code cache with an ordinary one.
    footer: { js: common.sourcemap ? '}) // mapped' : '})' },
    metafile: true,
  });
  // ASCII is read without decoding. esbuild escapes all but regular expressions and comments.
  const escaped = (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  const [program, map] = ['.js', '.map'].map((end) => outputFiles.find(({ path }) => path.endsWith(end)));
  const contents = Buffer.from(program.text.replace(/[\u0080-\uffff]/g, escaped));
  const name = `program-${createHash('sha256').update(contents).digest('hex').slice(0, 16)}.js`;
  const launcher = await build({
    ...common,
    entryPoints: { cli: 'src/cli/launch.ts' },
    format: 'esm',
    define: { PROGRAM_FILE: JSON.stringify(name) },
  });
  return [
    { path: join(common.outdir, name), contents },
    ...(map ? [{ path: join(common.outdir, `${name}.map`), contents: map.contents }] : []),
    { path: join(common.outdir, 'LICENSES.txt'), contents: licencesOf(metafile, common.absWorkingDir) },
    ...launcher.outputFiles,
  ];
}

export function licencesOf({ inputs }, root) {
  const folders = Object.keys(inputs).flatMap(
    (path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? [],
  );
  const notices = [...new Set(folders)].sort().map((folder) => {
    const read = (file) => readFileSync(join(root, folder, file), 'utf8');
    const { name, version, license } = JSON.parse(read('package.json'));
    const files = readdirSync(join(root, folder)).filter((file) => /^(licen[cs]e|notice)/i.test(file));
    return [`${name} ${version} (${license})`, ...files.map(read)].join('\n\n');
  });
  return Buffer.from(notices.join(`\n${'-'.repeat(80)}\n`));
}
