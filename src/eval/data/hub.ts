// Downloads data sets from the Hugging Face Hub into the user's cache.
import { createHash, randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, open, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Dispatcher, Response } from 'undici';
import * as z from 'zod';
import { proxyDispatcher } from '../../broker/providers/proxy-dispatcher.js';
import { cacheDirectory } from '../../core/directories.js';
import { EnvironmentError, OrchexError, UsageError } from '../../core/errors.js';
import { digestOf, readJsonFile, writeJsonFile } from '../../core/files.js';
import { fullDiskBehind, withPath } from '../../core/full-disk.js';
import { printableLine } from '../../core/text.js';
import { messageOf } from '../../protocol/error-details.js';
import { splitFiles } from './formats.js';

const LISTING_TIMEOUT_MS = 30_000;

const ALIASES: [RegExp, string][] = [
  [/^(full|swe[-_]?bench)$/i, 'SWE-bench/SWE-bench'],
  [/^(swe[-_]?bench[-_])?lite$/i, 'SWE-bench/SWE-bench_Lite'],
  [/^(swe[-_]?bench[-_])?verified$/i, 'SWE-bench/SWE-bench_Verified'],
  [/^(swe[-_]?bench[-_])?multilingual$/i, 'SWE-bench/SWE-bench_Multilingual'],
  [/^(swe[-_]?bench[-_])?multimodal$/i, 'SWE-bench/SWE-bench_Multimodal'],
];

export interface DownloadOptions {
  env: Record<string, string | undefined>;
  signal?: AbortSignal;
  onProgress?(message: string): void;
}

interface HubConnection {
  endpoint: string;
  token?: string;
  dispatcher?: Dispatcher;
  signal?: AbortSignal;
}

/** `latest.json` lists the files of the last download that finished. */
const lastDownloadSchema = z.object({ formatVersion: z.literal(1), files: z.array(z.string()) });

const listingSchema = z.object({
  sha: z.string().regex(/^[0-9a-f]{40,64}$/),
  siblings: z.array(
    z.object({
      rfilename: z.string(),
      size: z.number().nullish(),
      lfs: z.object({ sha256: z.string().optional() }).nullish(),
    }),
  ),
});
type Listing = z.infer<typeof listingSchema>;
type HubFile = Listing['siblings'][number];

/** The Hugging Face data set that a name or an alias stands for. */
export function hubName(source: string): string | undefined {
  const name = source.trim();
  return /^\w[\w.-]*\/\w[\w.-]*$/.test(name) ? name : ALIASES.find(([alias]) => alias.test(name))?.[1];
}

/** Returns the split's files in the cache. If the Hub cannot be reached, the last download is used. */
export async function downloadDataset(
  name: string,
  split: string,
  options: DownloadOptions,
): Promise<string[]> {
  const { env, signal } = options;
  const endpoint = endpointOf(env);
  const folder = join(cacheDirectory(env), 'datasets', digestOf(endpoint, name, split));
  const cached = cachedFiles(folder);
  if (/^(1|true|yes|on)$/i.test(env.HF_HUB_OFFLINE ?? '')) {
    if (cached) return cached;
    throw new EnvironmentError(`${name} is not in the cache. Unset HF_HUB_OFFLINE to download it.`);
  }
  const token = tokenOf(env);
  const settings = Object.entries(env).map(([key, value = '']) => [key, value] as const);
  const dispatcher = await proxyDispatcher(Object.fromEntries(settings));
  try {
    const hub = new HubClient(name, { endpoint, token, dispatcher, signal });
    const { sha, siblings } = await hub.list();
    const paths = siblings.map(({ rfilename }) => rfilename);
    const files: string[] = [];
    for (const [index, path] of splitFiles(paths, split, name).entries()) {
      // The cache makes its own file names, so that the server cannot choose a path on this machine.
      const file = `${sha}-${index}${path.slice(path.lastIndexOf('.'))}`;
      files.push(file);
      if (existsSync(join(folder, file))) continue;
      options.onProgress?.(printableLine(`Downloading ${name}: ${path}`));
      await hub.download(sha, siblings[paths.indexOf(path)]!, join(folder, file));
    }
    writeJsonFile(join(folder, 'latest.json'), { formatVersion: 1, files });
    return files.map((file) => join(folder, file));
  } catch (error) {
    signal?.throwIfAborted();
    if (error instanceof OrchexError) throw error;
    const full = fullDiskBehind(error);
    if (full && !cached) throw full;
    const cause = messageOf(error instanceof Error && error.cause ? error.cause : error) || messageOf(error);
    const failure = printableLine(`Cannot download ${name} from ${new URL(endpoint).host} (${cause}).`);
    if (!cached) {
      throw new EnvironmentError(
        `${failure} Check the network, HTTPS_PROXY and HF_ENDPOINT, or give a file.`,
      );
    }
    options.onProgress?.(`${failure} Using the copy in the cache.`);
    return cached;
  } finally {
    await dispatcher?.destroy();
  }
}

function cachedFiles(folder: string): string[] | undefined {
  const latest = lastDownloadSchema.safeParse(readJsonFile(join(folder, 'latest.json'))).data;
  const files = latest?.files.map((file) => join(folder, file));
  return files?.every((file) => existsSync(file)) ? files : undefined;
}

function endpointOf(env: DownloadOptions['env']): string {
  const endpoint = env.HF_ENDPOINT?.trim().replace(/\/+$/, '') || 'https://huggingface.co';
  if (/^https?:\/\/[^@]+$/i.test(endpoint) && URL.canParse(endpoint)) return endpoint;
  throw new EnvironmentError('HF_ENDPOINT must be an address such as https://host, with no password in it.');
}

/** The token is checked here, because fetch's own error for a bad header would quote it. */
function tokenOf(env: DownloadOptions['env']): string | undefined {
  const token = env.HF_TOKEN?.trim();
  if (!token || /^[!-~]+$/.test(token)) return token;
  throw new EnvironmentError('HF_TOKEN holds a character that no token has. Copy it again.');
}

/** One data set on the Hugging Face Hub. */
class HubClient {
  constructor(
    private readonly name: string,
    private readonly connection: HubConnection,
  ) {}

  /** The newest commit and its files. */
  async list(): Promise<Listing> {
    const timeout = AbortSignal.timeout(LISTING_TIMEOUT_MS);
    const { signal = timeout } = this.connection;
    const path = `api/datasets/${this.name}/revision/main?blobs=true`;
    const response = await this.get(path, AbortSignal.any([signal, timeout]));
    const listing = listingSchema.safeParse(await response.json().catch(() => undefined));
    if (!listing.success) throw new Error('the answer is not a list of files');
    return listing.data;
  }

  /** `target` appears only once it is whole. */
  async download(commit: string, file: HubFile, target: string): Promise<void> {
    const path = file.rfilename.split('/').map(encodeURIComponent).join('/');
    await mkdir(dirname(target), { recursive: true });
    const partial = `${target}.${randomUUID()}.partial`;
    const output = await open(partial, 'wx');
    try {
      const response = await this.get(`datasets/${this.name}/resolve/${commit}/${path}`);
      const hash = createHash('sha256');
      let size = 0;
      for await (const chunk of response.body ?? []) {
        size += chunk.length;
        if (size > (file.size ?? Infinity)) break;
        hash.update(chunk);
        await output.appendFile(chunk);
      }
      const digest = hash.digest('hex');
      if (size !== (file.size ?? size) || digest !== (file.lfs?.sha256 ?? digest)) {
        throw new Error(`${file.rfilename} arrived with the wrong size or checksum`);
      }
      await output.sync();
      await output.close();
      await rename(partial, target);
    } catch (error) {
      // Errors of the network are system errors too, and have no path.
      throw fullDiskBehind(error) ? withPath(error, target) : error;
    } finally {
      await output.close();
      await rm(partial, { force: true });
    }
  }

  private async get(path: string, signal = this.connection.signal): Promise<Response> {
    const { endpoint, token, dispatcher } = this.connection;
    const { fetch } = await import('undici');
    // Files redirect to a storage host. It never sees the token: fetch drops the header on leaving the origin.
    const headers = token ? { authorization: `Bearer ${token}` } : undefined;
    const response = await fetch(`${endpoint}/${path}`, { headers, dispatcher, signal });
    if (response.ok) return response;
    await response.body?.cancel();
    if (response.status === 401 || response.status === 404) {
      throw new UsageError(
        `${this.name} is neither a local path nor a data set that Hugging Face shows you (HTTP ${response.status}). ` +
          `Check the name. ${token ? 'Check HF_TOKEN too.' : 'If it is private or gated, set HF_TOKEN.'}`,
      );
    }
    if (response.status === 403 && response.headers.get('x-error-code') === 'GatedRepo') {
      throw new EnvironmentError(
        `${this.name} is gated. Accept its terms on Hugging Face, and set HF_TOKEN.`,
      );
    }
    throw new Error(`HTTP ${response.status}`);
  }
}
