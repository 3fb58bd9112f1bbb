import { contextWindowOf } from '../../broker/context-window.js';
import { EXIT } from '../../core/errors.js';
import { printableLine } from '../../core/text.js';
import { type PlannedToolchain, plannedToolchains } from '../../environment/toolchains/preview.js';
import { waves } from '../../manifest/graph.js';
import { loadManifest } from '../../manifest/loader.js';
import type { Manifest, Stream } from '../../manifest/manifest.js';
import { count } from '../../protocol/wording.js';
import type { CommonFlags } from '../flags.js';
import { printResult } from '../terminal.js';

/** Checks a manifest and shows what a run would do. Needs no engine and no key. */
export async function planCommand(file: string | undefined, { root, json }: CommonFlags): Promise<number> {
  const loaded = await loadManifest(root, file, { contextWindow: contextWindowOf });
  const { manifest } = loaded;
  const toolchains = await plannedToolchains(root, manifest.streams);
  const warnings = [...loaded.warnings, ...toolchains.warnings];
  const streams = manifest.streams.map(
    ({ id, name, deps, owns, reads, build, verify, status = 'pending', ...rest }) => {
      const tools = toolchains.byStream.get(id)!;
      return [
        id,
        {
          name,
          deps,
          owns,
          reads,
          agent: agentOf(rest),
          build,
          verify,
          status,
          ...(tools.length > 0 && { toolchains: tools }),
        },
      ];
    },
  );
  const plan = {
    feature: manifest.feature,
    waves: waves(manifest.streams),
    streams: Object.fromEntries(streams),
    warnings,
  };
  printResult(json, plan, json ? [] : renderPlan(manifest, toolchains.byStream, warnings));
  return EXIT.complete;
}

function renderPlan(
  { feature, streams, execution }: Manifest,
  toolchains: Map<string, PlannedToolchain[]>,
  warnings: string[],
): string[] {
  const byId = new Map(streams.map((stream) => [stream.id, stream]));
  const planned = waves(streams);
  const size = `${count(streams.length, 'stream')} in ${count(planned.length, 'wave')}`;
  const lines = [
    `${feature}: ${size}, up to ${execution.concurrency} at once`,
    ...planned.flatMap((ids, index) => [
      '',
      `Wave ${index + 1}`,
      ...ids.flatMap((id) => streamLines(byId.get(id)!, toolchains.get(id)!)),
    ]),
    ...(warnings.length > 0 ? ['', count(warnings.length, 'warning')] : []),
    ...warnings.map((warning) => `  ${warning}`),
  ];
  return lines.map(printableLine);
}

function streamLines(stream: Stream, toolchains: PlannedToolchain[]): string[] {
  const notes = [
    stream.status !== 'pending' && stream.status,
    stream.continueOnError && 'optional',
    stream.parentStreamId && `repairs ${stream.parentStreamId}`,
  ].filter(Boolean);
  const name = stream.name === stream.id ? '' : `: ${stream.name}`;
  return [
    `  ${stream.id}${name}${notes.length > 0 ? ` (${notes.join(', ')})` : ''}`,
    row('after', stream.deps.join(', ')),
    row('owns', pathList(stream.owns) || 'nothing'),
    row('reads', pathList(stream.reads)),
    row('agent', agentOf(stream)),
    row('model', stream.plan && (stream.model ?? stream.provider)),
    row('effort', stream.effort),
    ...toolchains.map(({ summary }, index) => row(index === 0 ? 'uses' : '', summary)),
    row('adds', stream.sandbox.packages?.join(', ')),
    row('starts', Object.keys(stream.sandbox.services ?? {}).join(', ')),
    row('build', stream.build?.join('; ')),
    row('runs', stream.commands.join('; ')),
    row('verify', stream.verify.join('; ')),
    row('network', stream.sandbox.network.allow.join(', ')),
  ].filter(Boolean);
}

function agentOf({ agent, program }: Pick<Stream, 'agent' | 'program'>): string | undefined {
  return program ? `${program.name}@${program.version}` : agent;
}

function row(label: string, value: string | undefined): string {
  return value ? `    ${label.padEnd(8)}${value}` : '';
}

/** A path that does not exist yet is listed twice, as a file and as a folder. This shows it once. */
function pathList(patterns: string[]): string {
  return patterns.filter((pattern, index) => pattern !== `${patterns[index - 1]}/`).join(', ');
}
