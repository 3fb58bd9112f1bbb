import { isSeq, parseDocument, stringify } from 'yaml';
import { UsageError } from '../core/errors.js';
import { waves } from '../manifest/graph.js';
import type { LoadedManifest } from '../manifest/loader.js';
import { checkManifest, type CheckSummary } from '../run/check.js';
import { type ManifestRunOptions, runManifest } from '../run/run.js';
import { findRun, readRuns } from '../store/past-runs.js';
import { ProjectStore } from '../store/project.js';
import type { RunSummary } from '../store/summary.js';
import { ACTIVE_FILE, ActiveManifest } from './active-manifest.js';
import { admitManifest, type Scope } from './admission.js';

interface Outline {
  file: string;
  feature: string;
  waves: string[][];
  warnings: string[];
}

/** What the tools do to a project's active manifest. */
export class Orchestration {
  private readonly active: ActiveManifest;

  constructor(private readonly scope: Scope) {
    this.active = new ActiveManifest(scope.root);
  }

  init(manifest: object): Promise<Outline> {
    if (this.active.exists())
      throw new UsageError(`${ACTIVE_FILE} exists. Extend it with add_stream, or archive it with complete.`);
    return this.save(stringify(manifest));
  }

  async addStream(id: string, stream: object): Promise<Outline> {
    const text = await this.active.read();
    const { manifest } = await admitManifest(text, this.scope);
    if (manifest.streams.some((other) => other.id === id))
      throw new UsageError(`There is a stream ${id} already. Choose another id.`);
    // Editing the document keeps a person's comments.
    const document = parseDocument(text);
    if (document.has('approval') && 'approval' in stream)
      throw new UsageError(
        'A new stream cannot replace the approval rules of the manifest. Leave out "approval".',
      );
    const streams = document.get('streams');
    if (isSeq(streams)) streams.add({ id, ...stream });
    else document.setIn(['streams', id], stream);
    return this.save(document.toString());
  }

  /** With no approver and no verdicts, a stream that needs approval waits for a person. */
  async execute(
    options: Pick<ManifestRunOptions, 'streams' | 'dryRun' | 'signal' | 'onEvent'>,
  ): Promise<RunSummary> {
    const loaded = await admitManifest(await this.active.read(), this.scope);
    return runManifest(loaded, { ...options, root: this.scope.root });
  }

  async check(options: Pick<ManifestRunOptions, 'signal' | 'onEvent'>): Promise<CheckSummary> {
    const loaded = await admitManifest(await this.active.read(), this.scope);
    return checkManifest(loaded, { ...options, root: this.scope.root });
  }

  async status(runId?: string): Promise<{ active?: Outline; run?: RunSummary }> {
    const store = new ProjectStore(this.scope.root);
    if (runId !== undefined || !this.active.exists()) return { run: findRun(store, { run: runId }) };
    const active = outline(await admitManifest(await this.active.read(), this.scope));
    for (const run of readRuns(store)) if (run.feature === active.feature) return { active, run };
    return { active };
  }

  complete(): { archived: string } {
    return { archived: this.active.archive() };
  }

  private async save(text: string): Promise<Outline> {
    const loaded = await admitManifest(text, this.scope);
    this.active.write(text);
    return outline(loaded);
  }
}

function outline({ manifest, warnings }: LoadedManifest): Outline {
  return { file: ACTIVE_FILE, feature: manifest.feature, waves: waves(manifest.streams), warnings };
}
