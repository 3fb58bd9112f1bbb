// Line coverage of src/ by the unit and engine tests. Arguments go to vitest: files to run, or --maxWorkers.
//
// Vitest counts what runs inside the tests' processes. The processes that they start from dist/ (the CLI, the
// server, workers) write V8's counts through NODE_V8_COVERAGE, and source maps lead those back to src/.
// A line counts if a statement starts on it, and is covered if either of the two ran that statement.
// What runs inside a container is not counted, so only its unit tests cover runner/.
// Nor is the parser in verify/syntax/process/, which starts with an empty environment and ends by SIGKILL.
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join, relative, sep } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { mergeScriptCovs } from '@bcoe/v8-coverage';
import { convert } from 'ast-v8-to-istanbul';
import { execa } from 'execa';
import { parseAstAsync } from 'vitest/node';

const root = join(import.meta.dirname, '..');
const output = join(root, 'coverage');
const dumps = join(output, 'dumps');
const distUrl = pathToFileURL(join(root, 'dist', sep)).href;
const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'));

/** V8's counts for each bundle, by its URL. */
const bundles = new Map();

rmSync(output, { recursive: true, force: true });
mkdirSync(dumps, { recursive: true });
const exitCode = await runTests();

const inTests = readJson(join(output, 'in-tests', 'coverage-final.json'));
const files = new Map(Object.values(inTests).map((file) => [file.path, linesOf(file)]));
for (const bundle of bundles.values()) await addBundle(bundle);

const table = tableByFolder();
writeFileSync(join(output, 'summary.txt'), table);
writeFileSync(join(output, 'lcov.info'), lcov());
console.log(`\n${table}\nEach line's count is in coverage/lcov.info.`);
if (exitCode !== 0) console.error('Some tests failed, so the figures may be too low.');
process.exitCode = exitCode;

async function runTests() {
  const preload = JSON.stringify(join(import.meta.dirname, 'coverage-preload.cjs'));
  const childEnv = {
    NODE_V8_COVERAGE: dumps,
    NODE_OPTIONS: `${process.env.NODE_OPTIONS ?? ''} --require ${preload}`,
  };
  const env = { SOURCE_MAPS: '1', COVERAGE_CHILD_ENV: JSON.stringify(childEnv) };
  const start = execa({ cwd: root, env, stdio: 'inherit', preferLocal: true });
  await start`node scripts/build.mjs`;

  // A dump takes megabytes and a whole run leaves thousands, so they are merged as they come.
  const merging = setInterval(() => mergeDumps({ minAgeMs: 5000 }), 5000);
  const vitest = await start({
    reject: false,
  })`vitest run --project unit --project engine --coverage ${process.argv.slice(2)}`;
  clearInterval(merging);
  mergeDumps({ minAgeMs: -Infinity });
  return vitest.exitCode ?? 1;
}

/** A dump younger than `minAgeMs` may still be being written. */
function mergeDumps({ minAgeMs }) {
  for (const path of readdirSync(dumps).map((name) => join(dumps, name))) {
    if (Date.now() - statSync(path).mtimeMs < minAgeMs) continue;
    for (const script of scriptsIn(path).filter(({ url }) => url.startsWith(distUrl))) {
      const earlier = bundles.get(script.url);
      bundles.set(script.url, earlier ? mergeScriptCovs([earlier, script]) : script);
    }
    rmSync(path);
  }
}

function scriptsIn(dump) {
  try {
    return readJson(dump).result;
  } catch (error) {
    // A process that is killed while it writes leaves half a dump.
    if (error instanceof SyntaxError) return [];
    throw error;
  }
}

async function addBundle(coverage) {
  const path = fileURLToPath(coverage.url);
  if (!existsSync(`${path}.map`)) return;
  const code = readFileSync(path, 'utf8');
  const sourceMap = readJson(`${path}.map`);
  const mapped = await convert({ code, sourceMap, coverage, ast: parseAstAsync(code), wrapperLength: 0 });
  for (const file of Object.values(mapped)) {
    const lines = files.get(file.path);
    for (const [line, count] of linesOf(file)) if (lines?.has(line)) lines.set(line, lines.get(line) + count);
  }
}

/** How often each line ran, from a file's coverage in Istanbul's format. */
function linesOf({ statementMap, s: counts }) {
  const lines = new Map();
  for (const [id, { start }] of Object.entries(statementMap))
    lines.set(start.line, Math.max(lines.get(start.line) ?? 0, counts[id]));
  return lines;
}

function tableByFolder() {
  const folders = new Map();
  for (const [path, lines] of files) {
    const [first, ...rest] = relative(join(root, 'src'), path).split(sep);
    const folder = rest.length > 0 ? `${first}/` : '(loose files)';
    folders.set(folder, [...(folders.get(folder) ?? []), ...lines.values()]);
  }
  const rows = [
    ...[...folders].sort(([a], [b]) => a.localeCompare(b)),
    ['Total', [...folders.values()].flat()],
  ]
    .filter(([, counts]) => counts.length > 0)
    .map(([name, counts]) => {
      const covered = counts.filter((count) => count > 0).length;
      return [name, covered, counts.length, ((100 * covered) / counts.length).toFixed(1)];
    });
  return [['src/', 'Covered', 'Lines', '%'], ...rows]
    .map(([name, ...cells]) => `${name.padEnd(16)}${cells.map((cell) => `${cell}`.padStart(9)).join('')}\n`)
    .join('');
}

function lcov() {
  const records = Array.from(files, ([path, lines]) => [
    `SF:${relative(root, path)}`,
    ...[...lines].sort(([a], [b]) => a - b).map(([line, count]) => `DA:${line},${count}`),
    'end_of_record',
  ]);
  return `${records.flat().join('\n')}\n`;
}
