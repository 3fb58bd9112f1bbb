import { hasWork } from './manifest.js';
import type { DeclaredPattern } from './patterns.js';
import { quoted } from './problems.js';
import type { ResolvedStream } from './resolver.js';

const MANY_PATHS = 4;
const MIN_PLAN_WORDS = 8;

/** A pipe into a program that succeeds whatever it reads. `grep` is not listed, since its exit code is a check. */
const PIPED_TO_FILTER =
  /(?<!\|)\|&?\s*(?:tail|head|tee|cat|sort|uniq|cut|tr|sed|wc|less|more|column|ts|tap-\w+)(?![\w-])[^|]*(?:$|\|\|)/;
const ALWAYS_PASSES = /(?:\|\||;)\s*(?:true|:|exit 0|echo\b[^;&|>]*)\s*$/;

/** Warnings about a stream that is valid, but likely to fail or to land unchecked work. */
export function adviceFor({ stream, owns, reads }: ResolvedStream): string[] {
  const advice: string[] = [];
  const count = (patterns: DeclaredPattern[]): number => new Set(patterns.map(({ typed }) => typed)).size;
  if (count(owns) > MANY_PATHS) {
    advice.push(`owns ${count(owns)} paths. With more than ${MANY_PATHS}, consider splitting it.`);
  }
  if (count(reads) > MANY_PATHS) {
    advice.push(
      `reads ${count(reads)} paths. More than ${MANY_PATHS} make a timeout likelier: trim or split it.`,
    );
  }
  const joined = [...owns, ...reads].find(({ pattern }) => pattern.includes(', '));
  if (joined) advice.push(`names ${quoted(joined.typed)} as one path. Write several as a list: [a, b].`);
  const { plan } = stream;
  if (!hasWork(stream)) advice.push('has neither a plan nor commands, so it only sets up and verifies.');
  if (plan && isVague(plan))
    advice.push('has a vague plan. Name the files, the behaviour and the constraints.');
  if (plan && stream.owns.length === 0)
    advice.push('has a plan but owns nothing, so no change can land. Add "owns".');
  const { test } = stream.checks;
  if (stream.verify.length === 0 && test !== 'auto' && test.length === 0)
    advice.push(
      `has no verify commands, so its changes land ${stream.build?.length ? 'once they build' : 'unchecked'}.`,
    );
  for (const key of ['build', 'verify'] as const)
    for (const line of (stream[key] ?? []).flatMap(linesThatHideFailure))
      advice.push(
        `has a ${key} command that hides an exit code: ${quoted(line)} passes even if its first part fails. ` +
          (/\|\||;/.test(line)
            ? 'Remove its last part, or join the parts with &&.'
            : 'Remove the pipe, or start with "set -o pipefail;".'),
      );
  return advice.map((text) => `Stream ${quoted(stream.id)} ${text}`);
}

function linesThatHideFailure(script: string): string[] {
  const hasPipefail = /\bpipefail\b|PIPESTATUS/.test(script);
  return script
    .replace(/\\\r?\n|(?<=\|)[ \t]*\r?\n/g, ' ')
    .split('\n')
    .map((line) => line.trim())
    .filter((line) => {
      // Quoted text, substitutions and comments do not decide the line's exit code.
      const code = line.slice(0, 2000).replace(/'[^']*'|"[^"]*"|\$\([^)]*\)|`[^`]*`|(^|\s)#.*/g, ' ');
      return (
        (!hasPipefail && PIPED_TO_FILTER.test(code)) ||
        (ALWAYS_PASSES.test(code) && !/\bset -\w*e/.test(code))
      );
    });
}

function isVague(plan: string): boolean {
  // Chinese and Japanese have no spaces; a word there is about two characters.
  const words = plan.slice(0, 2000).match(/[\u3040-\u9fff]{1,2}|[^\s\u3040-\u9fff]+/g) ?? [];
  return words.length < MIN_PLAN_WORDS;
}
