import { existsSync, mkdtempSync, statfsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Host } from '../attempt/host.js';
import type { Broker } from '../broker/broker.js';
import { OrchexError } from '../core/errors.js';
import type { Failure } from '../core/events.js';
import { findProgram } from '../core/processes.js';
import { findManifest, loadManifest, parseManifest } from '../manifest/loader.js';
import { type Manifest, type SandboxSettings, usesModel } from '../manifest/manifest.js';
import { defaultSandbox } from '../manifest/resolver.js';
import { runManifest } from '../run/run.js';
import { type ExaminedEngine, examineEngine } from '../sandbox/docker/maintenance.js';
import { BlobStore } from '../workspace/blob-store.js';
import { takeSnapshot } from '../workspace/snapshot.js';
import { type Probe, PROBE_FILES, PROBES, serviceProbes } from './probes.js';

const MIN_FREE_BYTES = 2 * 1024 ** 3;

/** One finding of `doctor`. A warning does not stop a run. */
export interface DoctorCheck {
  name: string;
  status: 'ok' | 'warning' | 'failed';
  detail: string;
  /** On every check that is not `ok`. */
  remedy?: string;
  /** The image and runtime that it is about. */
  sandbox?: string;
}

interface ProofOptions {
  /** A folder that the caller removes. */
  scratch: string;
  env: Record<string, string>;
  signal: AbortSignal;
  onProgress(message: string): void;
}

interface DoctorOptions extends Pick<ProofOptions, 'signal' | 'onProgress'> {
  root: string;
  env: NodeJS.ProcessEnv;
}

type Context = ProofOptions & { root: string };

/** Checks this machine, and proves the protections for each image and runtime that the manifest uses. */
export async function doctor(options: DoctorOptions): Promise<DoctorCheck[]> {
  const { root } = options;
  await using host = await Host.open({ root, env: options.env });
  const env = host.broker.settings;
  const checks = [checkNode(process.versions.node), checkGit(env), checkFreeDisk(root)];
  const orReport = <T>(
    name: string,
    detail: string,
    work: Promise<T>,
    sandbox?: string,
  ): Promise<T | undefined> =>
    work.catch((error: unknown) => {
      options.signal.throwIfAborted();
      if (!(error instanceof OrchexError)) throw error;
      checks.push({ name, status: 'failed', detail, remedy: error.message, sandbox });
      return undefined;
    });

  const manifest = await orReport('manifest', 'not valid, so the defaults are checked', manifestIn(root));
  checks.push(await checkKey(host.broker, manifest));
  const engine = await orReport('engine', 'none, so nothing is proved', examineEngine({ ...options, env }));
  if (!engine) return checks;
  checks.push({ name: 'engine', status: 'ok', detail: engine.description });
  if (engine.dataFolder && existsSync(engine.dataFolder)) checks.push(checkFreeDisk(engine.dataFolder));

  const context = { ...options, env, scratch: host.store.state };
  const used = manifest?.streams.map(({ sandbox }) => sandbox) ?? [defaultSandbox()];
  for (const [sandbox, settings] of new Map(used.map((each) => [titleOf(each), each]))) {
    const image = await orReport('image', 'not available', imageOf(engine, settings, context), sandbox);
    if (!image) continue;
    checks.push({ name: 'image', status: 'ok', detail: image, sandbox });
    const { runtime, platform } = settings;
    const probed = { image, runtime, platform };
    const proving = runProbes(probed, PROBES, context);
    const proofs = await orReport('sandbox', 'does not start, so nothing is proved', proving, sandbox);
    if (!proofs) continue;
    const probes = serviceProbes(used.filter((each) => titleOf(each) === sandbox));
    for (const probe of probes)
      proofs.push(
        ...((await orReport(probe.name, 'cannot start', runProbes(probed, [probe], context), sandbox)) ?? []),
      );
    for (const proof of proofs) checks.push({ ...proof, sandbox });
  }
  return checks;
}

async function manifestIn(root: string): Promise<Manifest | undefined> {
  try {
    findManifest(root);
  } catch {
    return undefined;
  }
  return (await loadManifest(root)).manifest;
}

function titleOf({ image, dockerfile, dockerfileOptions, runtime, platform }: SandboxSettings): string {
  const options = dockerfileOptions ? ` with ${JSON.stringify(dockerfileOptions)}` : '';
  return `${image ?? dockerfile ?? 'the default image'}${options}${platform ? ` for ${platform}` : ''}${runtime ? ` under ${runtime}` : ''}`;
}

async function imageOf(
  engine: ExaminedEngine,
  settings: SandboxSettings,
  { root, scratch }: Context,
): Promise<string> {
  if (settings.dockerfile === undefined) return engine.imageName({ ...settings, root });
  const snapshot = await takeSnapshot(root, {
    include: settings.include,
    hide: settings.hide,
    owns: [],
    blobs: new BlobStore(join(scratch, 'blobs')),
    cacheDirectory: scratch,
  });
  return engine.imageName({ ...settings, root, snapshot });
}

function checkOf(
  name: string,
  holds: boolean,
  detail: string,
  remedy: string,
  otherwise: DoctorCheck['status'] = 'failed',
): DoctorCheck {
  return holds ? { name, status: 'ok', detail } : { name, status: otherwise, detail, remedy };
}

export function sizeText(bytes: number): string {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power === 0 ? 0 : 1)} ${['B', 'kB', 'MB', 'GB'][power]}`;
}

function checkNode(version: string): DoctorCheck {
  const [major = 0, minor = 0] = version.split('.').map(Number);
  const isRecent = major > 20 || (major === 20 && minor >= 19);
  return checkOf('node', isRecent, version, 'Install Node 20.19 or later.');
}

function checkGit(env: Record<string, string>): DoctorCheck {
  const path = findProgram('git', env);
  const remedy = 'Install git, to snapshot a repository as git sees it and to apply patches.';
  return checkOf('git', path !== undefined, path ?? 'not on the PATH', remedy, 'warning');
}

function checkFreeDisk(folder: string): DoctorCheck {
  const { bavail, bsize } = statfsSync(folder);
  const detail = `${sizeText(bavail * bsize)} in ${folder}`;
  const remedy = `Make ${sizeText(MIN_FREE_BYTES)} free. Try: orchex-sandbox clean`;
  return checkOf('free disk', bavail * bsize >= MIN_FREE_BYTES, detail, remedy, 'warning');
}

/** Looks for the keys and calls nothing. A missing one is a failure only if the manifest needs it. */
export async function checkKey(broker: Broker, manifest: Manifest | undefined): Promise<DoctorCheck> {
  const callers = manifest?.streams.filter(usesModel) ?? [];
  try {
    const checks = callers.map((stream) => broker.checkModels({ ...stream, budget: {} }));
    const ids = (await Promise.all(checks)).flat();
    if (ids.length === 0) ids.push(broker.resolve({}));
    broker.checkAccess(ids[0]!);
    const providers = [...new Set(ids.map(({ provider }) => provider))].join(', ');
    return { name: 'key', status: 'ok', detail: `set for ${providers}, and not tried` };
  } catch (error) {
    if (!(error instanceof OrchexError)) throw error;
    const status = callers.length > 0 ? 'failed' : 'warning';
    return { name: 'key', status, detail: 'a stream that calls a model cannot run', remedy: error.message };
  }
}

const probeId = ({ name }: Probe): string => name.replace(' ', '-');

/** Runs the probes as the streams of an ordinary run, in a project of their own. */
async function runProbes(
  sandbox: Pick<SandboxSettings, 'image' | 'runtime' | 'platform'>,
  probes: Probe[],
  { scratch, env, signal, onProgress }: ProofOptions,
): Promise<DoctorCheck[]> {
  const root = mkdtempSync(join(scratch, 'project-'));
  for (const [name, text] of Object.entries(PROBE_FILES)) writeFileSync(join(root, name), text);
  const streams = probes.map((probe) => ({
    id: probeId(probe),
    commands: [probe.command],
    timeoutMs: 60_000,
    maxRetries: 0,
    ...probe.stream,
  }));
  const manifest = {
    feature: 'doctor',
    execution: { combinedCheck: false },
    metadata: { selfHealing: { enabled: false } },
    sandbox: { ...sandbox, dependencies: 'none' },
    streams,
  };
  const outputs = new Map<string, string>();
  const failures = new Map<string, Failure | undefined>();
  const summary = await runManifest(await parseManifest(manifest, { root }), {
    root,
    env,
    signal,
    onEvent(event) {
      if (event.type === 'command_finished') outputs.set(event.streamId, event.output.trim());
      if (event.type === 'stream_finished') failures.set(event.streamId, event.failure);
      if (event.type === 'attempt_started')
        onProgress(probes === PROBES ? `Trying to break: ${event.streamId}` : 'Starting the services');
    },
  });
  signal.throwIfAborted();
  return probes.map((probe) => {
    const id = probeId(probe);
    const { status } = summary.streams[id]!;
    const failure = failures.get(id);
    const holds = probe.endedBy ? failure?.problem?.code === `${probe.endedBy}_limit` : status === 'complete';
    const fault =
      status === 'complete'
        ? `Nothing stopped the probe. Expected: ${probe.proves}.`
        : outputs.get(id) || (failure?.message ?? '').replace(probe.command, 'probe');
    return checkOf(probe.name, holds, holds ? probe.proves : fault, probe.remedy);
  });
}
