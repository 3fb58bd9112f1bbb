import type { Command } from 'commander';
import { lazily } from '../lazily.js';
import { MANIFEST_HELP } from '../run/register.js';

export function registerStart(program: Command): void {
  program
    .command('init')
    .description('write a first orchex.yaml for this project')
    .option('--force', 'replace the one that is there')
    .action(lazily(async () => (await import('./init-command.js')).initCommand));

  program
    .command('learn')
    .description('turn a Markdown plan, or a goal, into a manifest')
    .argument('[plan]', 'a Markdown file')
    .option('--goal <text>', 'have the model draft the plan')
    .option('--model <name>', 'the model that drafts it')
    .option('--out <file>', 'write the manifest to this new file')
    .action(lazily(async () => (await import('./learn-command.js')).learnCommand));

  program
    .command('plan')
    .description('check a manifest, and show its waves and who owns what')
    .argument('[manifest]', MANIFEST_HELP)
    .action(lazily(async () => (await import('./plan-command.js')).planCommand));
}
