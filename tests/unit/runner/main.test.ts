import { build } from 'esbuild';
import { expect, test } from 'vitest';

test('the runner starts without zod and the agent', async () => {
  const entry = 'src/runner/main.ts';
  const { metafile } = await build({
    entryPoints: [entry],
    bundle: true,
    platform: 'node',
    write: false,
    metafile: true,
  });
  const loaded = new Set([entry]);
  for (const file of loaded)
    for (const { path, kind, external } of metafile.inputs[file].imports)
      if (kind !== 'dynamic-import' && !external) loaded.add(path);

  expect(loaded).toContain('src/runner/shell/shell.ts');
  expect([...loaded].filter((path) => /\/zod\/|^src\/runner\/(agent|graph|project)\//.test(path))).toEqual(
    [],
  );
});
