/** The commands that look after the machine and the project: `doctor`, `engine`, `clean` and `tools`. */
import { EXIT, UsageError } from '../../core/errors.js';
import { printableLine } from '../../core/text.js';
import { clean, type CleanReport } from '../../maintenance/clean.js';
import { doctor, type DoctorCheck, sizeText } from '../../maintenance/doctor.js';
import { describeEngine, type EngineFacts, stopPrivateEngine } from '../../sandbox/docker/maintenance.js';
import { count } from '../../protocol/wording.js';
import { GeneratedTools, MAX_REPAIRS } from '../../store/generated-tools.js';
import { lockProject, ProjectStore } from '../../store/project.js';
import type { CommonFlags } from '../flags.js';
import { interruptSignal, printProgress, printResult } from '../terminal.js';

interface CleanFlags extends CommonFlags {
  dryRun?: boolean;
  all?: boolean;
}

export async function doctorCommand({ root, json }: CommonFlags): Promise<number> {
  const signal = interruptSignal();
  let checks: DoctorCheck[];
  try {
    checks = await doctor({ root, env: process.env, signal, onProgress: printProgress });
  } catch (error) {
    if (signal.aborted) return EXIT.interrupted;
    throw error;
  }
  const failed = checks.filter(({ status }) => status === 'failed').map(({ name }) => name);
  const ok = failed.length === 0;
  const verdict = ok ? 'Every protection holds.' : `Failed: ${failed.join(', ')}.`;
  const lines = checks.flatMap((check, index) => checkLines(check, checks[index - 1]));
  printResult(json, { ok, checks }, [...lines, '', verdict]);
  return ok ? EXIT.complete : EXIT.environment;
}

function checkLines(
  { name, status, detail, remedy, sandbox }: DoctorCheck,
  previous?: DoctorCheck,
): string[] {
  const head = status.padEnd(9) + name.padEnd(14);
  const body = [detail, ...(remedy ? [remedy] : [])].join('\n');
  return [
    ...(sandbox === previous?.sandbox ? [] : ['', `In ${sandbox}:`]),
    head + body.replaceAll('\n', `\n${' '.repeat(head.length)}`),
  ];
}

/** `status` starts nothing, `start` starts the private engine unless an engine runs, and `stop` stops only the private one. */
export async function engineCommand(
  action: 'status' | 'start' | 'stop',
  { json }: CommonFlags,
): Promise<number> {
  const { env } = process;
  if (action === 'stop') {
    const stopped = await stopPrivateEngine(env);
    printResult(json, { stopped }, [
      stopped ? 'The private engine has stopped. Its images are kept.' : 'No private engine is running.',
    ]);
    return EXIT.complete;
  }
  const { engine, refusals } = await describeEngine(action === 'start', { env, onProgress: printProgress });
  if (!engine) {
    printResult(json, { running: false, refusals }, [
      'No container engine answers.',
      ...refusals,
      'Try: orchex-sandbox engine start',
    ]);
    return EXIT.environment;
  }
  printResult(json, { running: true, ...engine }, engineLines(engine));
  return EXIT.complete;
}

function engineLines(engine: EngineFacts): string[] {
  const limits = Object.entries(engine.supports).map(([name, holds]) => (holds ? name : `no ${name}`));
  return [
    `Engine    ${engine.flavour}${engine.isPrivate ? ' (private; stop it with `orchex-sandbox engine stop`)' : ''}`,
    `Address   ${engine.host}`,
    `Machine   ${engine.architecture}, ${engine.cpus} CPUs`,
    `Limits    ${limits.join(', ')}`,
    `Runtimes  ${engine.runtimes.join(', ')}`,
  ];
}

export async function cleanCommand({ root, json, dryRun = false, all = false }: CleanFlags): Promise<number> {
  const report = await clean({ root, env: process.env, dryRun, all });
  printResult(json, report, cleanLines(report));
  return report.skipped.length > 0 ? EXIT.environment : EXIT.complete;
}

function cleanLines({ dryRun, freedBytes, removed, skipped }: CleanReport): string[] {
  const kinds = [...new Set(removed.map(({ kind }) => kind))].flatMap((kind) => {
    const items = removed.filter((item) => item.kind === kind);
    const bytes = items.reduce((sum, item) => sum + item.bytes, 0);
    const names = dryRun && kind !== 'blob' ? items.map(({ name }) => `  ${name}`) : [];
    return [`${count(items.length, kind)}${bytes ? `, ${sizeText(bytes)}` : ''}`, ...names];
  });
  const total = `${dryRun ? 'Would free' : 'Freed'} ${sizeText(freedBytes)}.`;
  return [
    ...kinds,
    ...skipped.map((part) => `Skipped. ${part}`),
    removed.length > 0 ? total : 'Nothing to remove.',
  ];
}

export async function toolsCommand(
  action: 'list' | 'history' | 'reset',
  name: string | undefined,
  { root, json }: CommonFlags,
): Promise<number> {
  const tools = new GeneratedTools(root);
  const show = (result: object, lines: string[]): number => {
    const shown = lines.length > 0 ? lines : ['No tool has been generated in this project.'];
    printResult(json, result, shown.map(printableLine));
    return EXIT.complete;
  };

  if (action === 'history') {
    if (name === undefined) throw new UsageError('Name the tool: `tools history NAME`.');
    const history = tools.history(name);
    const lines = history.map(({ version, time, reason, error }) =>
      [version, time, reason, error?.split('\n')[0]].filter(Boolean).join('  '),
    );
    return show({ name, history }, lines);
  }
  if (action === 'reset') {
    const store = new ProjectStore(root);
    store.create();
    using _lock = await lockProject(store, { isBrief: true });
    const reset = tools.reset(name);
    const lines = reset.map((tool) => `${tool} can be repaired ${MAX_REPAIRS} more times.`);
    return show({ reset }, lines);
  }
  if (name !== undefined) throw new UsageError('`tools list` takes no name. Use `tools history NAME`.');
  const listed = tools.list().map(({ history: _history, ...tool }) => tool);
  const width = Math.max(...listed.map((tool) => tool.name.length));
  const lines = listed.map(
    (tool) =>
      `${tool.name.padEnd(width)}  ${tool.version}  ${tool.status.padEnd(7)}  ${tool.repairs}/${MAX_REPAIRS} repairs  ${tool.intent.trim()}`,
  );
  return show({ tools: listed }, lines);
}
