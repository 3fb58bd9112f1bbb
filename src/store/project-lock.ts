import { randomUUID } from 'node:crypto';
import { mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { EnvironmentError } from '../errors.js';
import { describeProcess, hasEnded, processIdentity } from '../process-identity.js';
import type { ProjectStore } from './project-store.js';

const TRIES = 5;
/** A holder that is about to finish is waited for. */
const BRIEF = { mark: '-brief', tries: 300 };

/**
 * Lets one process at a time change a project. Each writes a claim and then looks for others, so two can
 * never both win, and a killed holder's claim is dropped at once, where a lock that expires would make the next run wait.
 * The claims are files, so that they also bind other users and containers, which a machine lock does not.
 */
export async function lockProject(
  store: ProjectStore,
  { isBrief = false }: { isBrief?: boolean } = {},
): Promise<Disposable> {
  const folder = join(store.state, 'locks');
  const claim = `${encodeURIComponent(processIdentity())}@${randomUUID()}${isBrief ? BRIEF.mark : ''}`;
  const holderOf = (name: string): string => decodeURIComponent(name.split('@')[0]!);
  const drop = (name: string): void => rmSync(join(folder, name), { force: true });
  mkdirSync(folder, { recursive: true });
  for (let attempt = 1; ; attempt++) {
    writeFileSync(join(folder, claim), '');
    const others = readdirSync(folder).filter((name) => name !== claim && name.includes('@'));
    const rival = others.find((name) => !hasEnded(holderOf(name)));
    if (rival === undefined) {
      others.forEach(drop);
      return { [Symbol.dispose]: () => drop(claim) };
    }
    drop(claim);
    if (attempt >= (rival.endsWith(BRIEF.mark) ? BRIEF.tries : TRIES)) {
      throw new EnvironmentError(
        `Another run is already working in this project (${describeProcess(holderOf(rival))}). ` +
          `Wait for it, or stop it. If it is gone, delete ${folder}.`,
      );
    }
    await sleep(10 + Math.random() * 50);
  }
}
