import type { Command } from 'commander';
import { lazily } from '../lazily.js';

export function registerMcp(program: Command): void {
  program
    .command('mcp')
    .description('serve a coding assistant over MCP, on stdio')
    .option('--policy <file>', 'what its manifests may ask for')
    .action(lazily(async () => (await import('./mcp-command.js')).mcpCommand));
}
