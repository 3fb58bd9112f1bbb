/** Finds the commands in a task that check its work and are meant to pass. */
import { posix } from 'node:path';
import type { ProjectFiles } from '../manifest/project-files.js';
import { type Line, withoutNumber } from './plan-lines.js';

/** How a command is offered: after "Verify:", after "Run:", or in passing. */
type Offer = 'verify' | 'run' | 'passing';

const ENVIRONMENT = /^(?:(?:env|time|timeout \d+\w?|[A-Z_]+=\S*) +)+/;
const WRAPPER =
  /^(?:(?:npx|bunx|(?:uv|poetry|pipenv|pdm|hatch) run|(?:bundle|pnpm) exec|python3? -m)(?: --?[\w-]+)* +)+/;
const CHECK = new RegExp(
  `^(?:${[
    '(npm|pnpm|yarn|bun|turbo|nx|deno|composer)( (-C|-F|-w|--filter|--prefix|--dir|--cwd|workspace)[ =]\\S+| -r)*( run| task)? (test|lint|build|type-?check|check|verify|validate|format:check)',
    '((pnpm|yarn) )?(vitest|jest|mocha|tsc|vue-tsc|eslint|playwright test|biome check|prettier --check)',
    'node --(test|check)|pytest|unittest|mypy|pyright|flake8|tox|ruff (check|format --check)|rspec|rubocop|ctest',
    '(go|cargo|dotnet|swift|flutter|dart|mix|forge) (test|vet|build|check|clippy|analyze|fmt .*--check)',
    'golangci-lint run|shellcheck|(make|just) (test|check|lint|build)|php artisan test|(vendor/bin/)?phpunit',
    '(\\./)?(mvnw?|gradlew?) (\\S+ )*?\\S*(test|verify|check|build|compile|package)\\w*',
  ].join('|')})(?![\\w./])`,
);
/** Commands that never end, wait for a person, or change something. */
const NEVER_A_CHECK = new RegExp(
  [
    '^(git (?!diff .*--(exit-code|quiet|check)|grep)|(gh|sudo|ssh|p?kill|open|xdg-open|code|vim?|nano) )',
    '^(npm|pnpm|yarn|bun|deno|make|just|next|astro|nuxt|ng|hugo|mkdocs|wrangler|expo|cargo|dotnet|rails)( \\S+){0,3}? (\\S+:)?(dev|start|serve|server|preview|watch|storybook|deploy|publish|release)(?![\\w./])',
    '^(uvicorn|gunicorn|nodemon|http[.-]server|live-server|serve|(flask|streamlit|flutter) run|fastapi (dev|run))\\b',
    '^vite( -|$)|runserver|bootRun|spring-boot:run|:(watch|ui|fix)\\b|compose (\\S+ )*up\\b',
    '\\s(--watch(All)?|--ui|--headed|--fix|--write|--update-snapshots?|--reload)(?![\\w=-])|&$',
  ].join('|'),
);
/** After "Run:" these prepare something, show something to a reader, or need more than the sandbox. */
const NOT_A_CHECK = new RegExp(
  [
    '^(git|ls|cat|echo|printf|head|tail|wc|find|tree|sed|awk|grep(?! -\\w*q)|rg|pwd|which|sleep|export|source|set)\\b',
    '^(mkdir|rm|rmdir|mv|cp|ln|touch|chmod|tar|unzip|curl|wget|psql|mysql|docker|kubectl|aws|gcloud|terraform|systemctl|journalctl|crontab)\\b',
    '^(\\S+ ){1,4}(\\S+:)?(install|i|ci|add|remove|uninstall|init|create|new|get|sync|lock|tidy|update|upgrade|generate|(make)?migrat\\w+|seed|push|reset|format|fmt)( |$)',
    '^(black|isort|gofmt|prettier|(cargo|go|dotnet) run)\\b|\\b(server|app|main|index)\\.(js|ts|py)$|\\blocalhost\\b',
  ].join('|'),
);
/** A blank to fill in, or a path on the author's machine. */
const NOT_PORTABLE = /<[a-z][\w -]*>|(^|\s)(\.\.\.|…)(\s|$)|(^|[\s="'])(~\/|\/(Users|home)\/|[A-Z]:\\)/;
export const SHELL = /^(|sh|bash|zsh|shell|console)$/;

const VERIFY_LABEL = /^(verify|verification|validation|check)( with| commands?| steps)?:/i;
const RUN_LABEL = /^(?:(?:then |re-?)?run\b[^:`]{0,60}|commands?):/i;
const EXPECTATION = /^[\s(–—→-]*expect(?:ed|s)?\b(?: output| result| outcome)?:?/i;
const FAILURE = /\b(fail(s|ed|ing|ures?)?|red|non-?zero|exit (code )?[1-9])\b|^\W*\w*( \w+)? ?errors?\b/i;
const NO_FAILURE =
  /\b(no|0|zero|not|never|without|if|fix|any|until|previously|formerly)( [\w-]+){0,3}? (fail\w*|errors?)\b|`[^`]*`|"[^"]*"/gi;
const SUCCESS = /^\W*(all |every )?([\w/]+ ){0,3}?(pass|succe|green|ok\b|clean|exits? (code )?0)/i;

export const isCheckCommand = (command: string): boolean => partsOf(command).some((part) => CHECK.test(part));

export function checksOf(lines: Line[], files: ProjectFiles): string[] {
  // The last word on a command counts, since a test is run once to see it fail and again to see it pass.
  const passes = new Map<string, boolean>();
  let step = '';
  for (const [index, line] of lines.entries()) {
    if (line.box || /^step \d/i.test(line.text)) step = line.language === undefined ? line.text : step;
    const offered = line.language === undefined ? inSentence(line) : inBlock(line);
    for (const { command: written, offer, context } of offered) {
      const command = portable(written, offer, files);
      if (!isUsable(command, offer)) continue;
      const expected = expectationAfter(lines, index);
      const isStepToFail =
        /^(run|verify|confirm|watch|see|check)\b/i.test(withoutNumber(step)) && saysFailure(step);
      const fails = expected === undefined ? saysFailure(context) || isStepToFail : saysFailure(expected);
      passes.set(command, !fails);
    }
  }
  return [...passes].flatMap(([command, isPassing]) => (isPassing ? command : []));
}

interface Offered {
  command: string;
  offer: Offer;
  /** The words around the command. */
  context: string;
}

function offerOf(text: string): Offer {
  if (VERIFY_LABEL.test(text)) return 'verify';
  return RUN_LABEL.test(text) ? 'run' : 'passing';
}

function inSentence({ text: written, lead }: Line): Offered[] {
  const text = withoutNumber(written);
  if (EXPECTATION.test(text) || /^(consumes|produces):/i.test(text)) return [];
  const label = /^[^:`]{1,70}:/.exec(text)?.[0] ?? '';
  const offer = offerOf(label || lead);
  const rest = text.slice(label.length).trim();
  if (!rest.includes('`')) {
    const inWords = /^run ((?:npm|pnpm|yarn|bun)(?: run)? [\w:-]+)(?=$|[.,]| (?:and|to) )/i.exec(text)?.[1];
    if (inWords) return [{ command: inWords, offer: 'passing', context: text }];
    const command = rest.replace(/\s+(\(|[–—→]|-+>).*/, '');
    const isCommand =
      isCheckCommand(command) ||
      (offer !== 'passing' && /^(\.\/\S|(node|python3?|bash|sh) \S+\.\w)/.test(command));
    return isCommand && (offer !== 'passing' || /^tests?:/i.test(label))
      ? [{ command, offer, context: rest.slice(command.length) }]
      : [];
  }
  return text.split(/(?<=[.;])\s+(?=[A-Z])/).flatMap((sentence, index) =>
    [...sentence.matchAll(/`([^`]+)`/g)].flatMap((match, place): Offered[] => {
      const before = sentence.slice(Math.max(0, match.index - 30), match.index);
      if (/\b(not|never|n['’]t|instead of|rather than)( \w+)? $/i.test(before)) return [];
      const isFirst = index === 0 && place === 0 && rest.startsWith('`');
      return [{ command: match[1]!, offer: isFirst ? offer : 'passing', context: sentence }];
    }),
  );
}

function inBlock({ text, language, lead }: Line): Offered[] {
  if (!SHELL.test(language!) || /^#!|<</.test(text) || EXPECTATION.test(lead)) return [];
  const commands = text
    .replace(/\s*\\\n\s*/g, ' ')
    .split('\n')
    .map((line) => line.trim());
  // The lines of a loop or of a long string mean nothing one by one.
  const isScript = commands.some(
    (line) => /^(for|if|while) /.test(line) || (!line.startsWith('#') && line.split('"').length % 2 === 0),
  );
  const hasPrompts = commands.some((line) => line.startsWith('$ '));
  const offer = isScript || offerOf(lead) === 'passing' ? 'passing' : 'run';
  const offered: Offered[] = [];
  let [folder, comment] = ['', ''];
  for (const line of commands) {
    if (line.startsWith('#')) comment = line;
    if (line === '' || line.startsWith('#') || (hasPrompts && !line.startsWith('$ '))) continue;
    const [command = '', remark = ''] = line.replace(/^\$ /, '').split(/\s+# (?=[^"']*$)/);
    // A `cd` holds for the rest of its block, but each verify command starts at the root.
    const [, target, after] = /^cd (\S+)(?: && (.+))?$/.exec(command) ?? [];
    if (target) folder = target.startsWith('..') ? posix.join(folder, target) : target;
    const run = target ? after : command;
    const isPlain = !isScript && VERIFY_LABEL.test(lead) && (commands.length === 1 || /^verify/i.test(lead));
    if (run)
      offered.push({
        command: /^\.?\/?$/.test(folder) ? run : `cd ${folder} && ${run}`,
        offer: isPlain ? 'verify' : offer,
        context: `${lead} ${comment} ${remark}`,
      });
    comment = '';
  }
  return offered;
}

/** What the plan expects of the command at `index`, if it says so before its next command or step. */
function expectationAfter(lines: Line[], index: number): string | undefined {
  const inline = /`[^`]{0,20}?\bexpect(?:ed|s)?\b:?(.*)/i.exec(lines[index]!.text)?.[1];
  if (inline !== undefined && lines[index]!.language === undefined) return inline;
  const following = lines.slice(index + 1, index + 5);
  for (const [place, { text, box, language }] of following.entries()) {
    if (language !== undefined) continue;
    if (EXPECTATION.test(text)) return text.replace(EXPECTATION, '').trim() || following[place + 1]?.text;
    if (box || /^step \d/i.test(text) || offerOf(text) !== 'passing') break;
  }
  return undefined;
}

function saysFailure(text: string): boolean {
  const words = text.slice(0, 500).replace(/`(\w+)`/g, '$1');
  if (/^[^.]*\b[1-9]\d* (tests? )?fail/i.test(words) && !/^PASS/.test(words.trim())) return true;
  return !SUCCESS.test(words) && FAILURE.test(words.replace(NO_FAILURE, ' '));
}

/** Takes out what belongs to the author's machine, and a pipe that would hide the exit code. */
function portable(command: string, offer: Offer, files: ProjectFiles): string {
  if (offer === 'verify') return command.trim();
  return command
    .trim()
    .replace(/(?:source|\.) \S*venv\/bin\/activate && |(?<!\S)\S*venv\/bin\//g, '')
    .replace(/( 2>&1)? \| (tail|head)( -?\w+)*$/, '')
    .replace(/^cd (?:~|\/(?:Users|home))\/(\S+) && /, (_, path: string) => {
      const names = path.split('/');
      const start = names.findIndex(
        (__, at) => at > 1 && files.stat(names.slice(at).join('/'))?.isDirectory(),
      );
      return start === -1 || names[start] === names[start - 1]
        ? ''
        : `cd ${names.slice(start).join('/')} && `;
    });
}

function isUsable(command: string, offer: Offer): boolean {
  const parts = partsOf(command);
  if (parts.length === 0 || parts.some((part) => NEVER_A_CHECK.test(part))) return false;
  if (offer === 'verify') return true;
  if (NOT_PORTABLE.test(command) || /\| *(grep|rg|wc)\b/.test(command)) return false;
  const isOwnScript = (part: string): boolean =>
    offer === 'run' && /^(\.\/|[a-z][\w./-]* )/.test(part) && !NOT_A_CHECK.test(part);
  return parts.every((part) => CHECK.test(part) || isOwnScript(part));
}

/** The programs that a command line runs, with their arguments. */
function partsOf(command: string): string[] {
  return command
    .slice(0, 2000)
    .replace(/"[^"]*"|'[^']*'/g, '""')
    .split(/&&|;/)
    .map((part) =>
      part
        .trim()
        .replace(/^\(|\)$/g, '')
        .replace(ENVIRONMENT, '')
        .replace(WRAPPER, ''),
    )
    .filter((part) => part !== '' && !/^cd /.test(part));
}
