import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { execa } from 'execa';
import { expect, test } from 'vitest';
import { packagePath } from '../../src/core/directories.js';
import { tempProject } from '../support/temp-project.js';

test('without a key, the demo replays its script on a copy and reports the refused write, the grant and the heal', async () => {
  using temporary = tempProject();
  const { exitCode, stdout, stderr } = await execa(process.execPath, [packagePath('scripts/demo.mjs')], {
    env: { ANTHROPIC_API_KEY: '', ANTHROPIC_AUTH_TOKEN: '', TMPDIR: temporary.root },
    reject: false,
  });

  expect(exitCode, stderr).toBe(0);
  expect(stdout).toContain('no model is called');
  expect(stdout).toMatch(/rounding: complete\n +refused +a write to src\/settings\.js, which is unchanged/);
  expect(stdout).toMatch(
    /entries: complete after 2 attempts\n +healed +the test error of entries, by entries-fix-1/,
  );
  expect(stdout).toMatch(/report: complete\n +granted +src\/main\.js, which its agent asked for/);
  expect(stderr).toContain('The plan needs src/main.js');

  const copy = /The copy is in (.+)/.exec(stdout)[1];
  const read = (path) => readFileSync(join(copy, path), 'utf8');
  expect(copy).toContain(temporary.root);
  expect(read('REPORT.md')).toContain('| website | 210 |\n| billing | 54 |\n| support | 12 |');
  expect(read('src/settings.js')).toContain('STEP_MINUTES = 15');
  const record = /\.orchex\/runs\/\S+/.exec(stdout)[0];
  expect(read(`${record}/transcripts/rounding.jsonl`)).toContain('Operation not permitted');
  expect(read(`${record}/transcripts/entries-fix-1.jsonl`)).toContain('Expected against actual');
});
