// A cached clone of an instance's repository. The user's own git fetches it, so their mirrors and logins apply.
import { once } from 'node:events';
import { createWriteStream, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Writable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { cacheDirectory } from '../../core/directories.js';
import { EnvironmentError } from '../../core/errors.js';
import { withMachineLock } from '../../core/locks.js';
import { printableLine } from '../../core/text.js';
import { TAG_NAME } from '../../protocol/calls.js';
import { GitError, startGit } from '../../workspace/host-git.js';

const GITHUB_NAME = /^\w[\w-]*\/(?!\.\.?$)[\w.-]+$/;
const GITHUB_URL = /^(?:https?|git):\/\/github\.com\/(.+?)(?:\.git)?\/?$/;
/** Those of the user's variables that say how to reach a remote. */
const REMOTE_VARIABLE = /^GIT_(CONFIG_|SSH|SSL_|HTTP_|ASKPASS$|PROXY_|ALLOW_PROTOCOL$)/;

export interface CloneOptions {
  root: string;
  env: Record<string, string>;
  signal: AbortSignal;
  onProgress(message: string): void;
}

/** One commit of a repository on GitHub. */
export class Checkout {
  private constructor(
    private readonly folder: string,
    readonly commit: string,
    private readonly options: CloneOptions,
  ) {}

  /** Fetches only if the cache has not served this revision before. */
  static async open(repo: string, revision: string, options: CloneOptions): Promise<Checkout> {
    if (!GITHUB_NAME.test(repo))
      throw new EnvironmentError(
        `"${printableLine(repo)}" is no repository on GitHub. Write repo as owner/name.`,
      );
    const folder = join(cacheDirectory(options.env), 'repositories', `${repo.toLowerCase()}.git`);
    const clone = new Checkout(folder, revision, options);
    const commit = await withMachineLock(folder, { signal: options.signal }, () => clone.#fetch(repo));
    return new Checkout(folder, commit, options);
  }

  /** As 2024-06-01. */
  async day(): Promise<string> {
    const seconds = await this.#git(['log', '-1', '--no-show-signature', '--format=%ct', this.commit]);
    return new Date(Number(seconds) * 1000).toISOString().slice(0, 10);
  }

  read(path: string): Promise<string | undefined> {
    return this.#git(['cat-file', 'blob', `${this.commit}:${path}`]).catch(unlessGitFailed);
  }

  /** Writes a pack of the commit, its ancestors and their tags, and nothing later. Returns the tags. */
  async pack(file: string): Promise<{ id: string; name: string }[]> {
    const format = '--format=%(objectname) %(refname:strip=2)';
    const listed = await this.#git(['for-each-ref', `--merged=${this.commit}`, format, 'refs/tags']);
    const tags = Array.from(listed.matchAll(/^(\w+) (.+)$/gm), ([, id = '', name = '']) => ({
      id,
      name,
    })).filter(({ name }) => TAG_NAME.test(name));
    const starts = [this.commit, ...tags.map(({ id }) => id), ''].join('\n');
    await this.#git(
      ['pack-objects', '--quiet', '--revs', '--stdout', '--delta-base-offset'],
      starts,
      createWriteStream(file),
    );
    return tags;
  }

  /** Those on GitHub, without their own submodules. */
  async submodules(): Promise<{ path: string; checkout: Checkout }[]> {
    const settings = await this.#git(['config', '--blob', `${this.commit}:.gitmodules`, '--list']).catch(
      unlessGitFailed,
    );
    const values = new Map(
      Array.from(settings?.matchAll(/^(.+?)=(.*)$/gm) ?? [], ([, key = '', value = '']) => [key, value]),
    );
    const found = [];
    for (const [key, path] of values) {
      if (!key.endsWith('.path')) continue;
      const repo = GITHUB_URL.exec(values.get(key.replace(/path$/, 'url')) ?? '')?.[1];
      const commit = /^160000 commit (\w+)/.exec(await this.#git(['ls-tree', this.commit, '--', path]))?.[1];
      if (repo && commit) found.push({ path, checkout: await Checkout.open(repo, commit, this.options) });
    }
    return found;
  }

  /** Returns the commit's full id. */
  async #fetch(repo: string): Promise<string> {
    const url = `https://github.com/${repo}`;
    const resolve = async (name: string): Promise<string | undefined> =>
      (
        await this.#git(['rev-parse', '--verify', '--quiet', `${name}^{commit}`]).catch(unlessGitFailed)
      )?.trim();
    const fetch = (...refs: string[]): Promise<string> =>
      this.#git(['fetch', '--quiet', '--no-tags', url, ...refs]);
    try {
      mkdirSync(this.folder, { recursive: true });
      await this.#git(['init', '--quiet', '--bare']);
      // This ref keeps the commit, and shows that its fetch ended, tags and all.
      const kept = await resolve(`refs/bases/${this.commit}`);
      if (kept) return kept;
      this.options.onProgress(`  Fetching ${url}`);
      await fetch('+refs/heads/*:refs/heads/*', '+refs/tags/*:refs/tags/*');
      // The commit's branch may be gone.
      if (!(await resolve(this.commit))) await fetch(this.commit).catch(unlessGitFailed);
      const commit = await resolve(this.commit);
      if (!commit)
        throw new EnvironmentError(`${url} has no commit ${this.commit}. Correct the record's base_commit.`);
      await this.#git(['update-ref', `refs/bases/${commit}`, commit]);
      return commit;
    } catch (error) {
      if (!(error instanceof GitError)) throw error;
      throw new EnvironmentError(
        `Cannot fetch ${url}: ${error.message}\nMake \`git ls-remote ${url}\` work. For a mirror, set git's url.<mirror>.insteadOf.`,
      );
    }
  }

  async #git(args: string[], input?: string, output?: Writable): Promise<string> {
    const { root, signal } = this.options;
    signal.throwIfAborted();
    const own = Object.entries(this.options.env).filter(([name]) => REMOTE_VARIABLE.test(name));
    const env = {
      GIT_ALLOW_PROTOCOL: 'https:http:ssh:git:file',
      ...Object.fromEntries(own),
      GIT_TERMINAL_PROMPT: '0',
      GIT_DIR: '.',
    };
    const git = startGit(root, this.folder, args, { input, env });
    const stop = (): void => void git.kill();
    signal.addEventListener('abort', stop);
    try {
      const [[code], stdout, stderr] = await Promise.all([
        once(git, 'close').catch(() => {
          throw new EnvironmentError('Building an image needs git on this machine. Install it.');
        }),
        output ? pipeline(git.stdout, output).then(() => '') : text(git.stdout),
        text(git.stderr),
      ]);
      signal.throwIfAborted();
      if (code !== 0) throw new GitError(stderr.slice(-1000).replace(/[\s\0]+/g, ' '));
      return stdout;
    } finally {
      signal.removeEventListener('abort', stop);
    }
  }
}

function unlessGitFailed(error: unknown): undefined {
  if (error instanceof GitError) return undefined;
  throw error;
}
