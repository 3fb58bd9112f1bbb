// Writes schema/manifest.schema.json from the schema that the loader uses.
import { mkdirSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const fromRoot = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url));

const { outputFiles } = await build({
  entryPoints: [fromRoot('src/manifest/schema/json-schema.ts')],
  bundle: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  write: false,
});
const code = Buffer.from(outputFiles[0].contents).toString('base64');
const { manifestJsonSchema } = await import(`data:text/javascript;base64,${code}`);
mkdirSync(fromRoot('schema'), { recursive: true });
writeFileSync(fromRoot('schema/manifest.schema.json'), manifestJsonSchema());
