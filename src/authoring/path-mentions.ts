/** Finds the paths in a task's words, and tells from those words whether each is changed or only read. */
import type { ProjectFiles } from '../manifest/project-files.js';
import { type Line, withoutNumber } from './plan-lines.js';
import { isCheckCommand } from './task-checks.js';

export type Role = 'owns' | 'reads';

export interface Mention {
  /** As the plan has it, which may be short for a longer path. */
  path: string;
  role: Role;
  /** The label that settles the role, such as "Modify", in lower case. */
  label?: string;
  /** Whether the plan says that the file is new. */
  isNew: boolean;
  /** Whether the words would make a new file the place of the work, as "in" does. */
  isPlace: boolean;
  line: Line;
}

const WRITE_VERBS =
  'creat|modif[yi]|add|append|updat|edit|chang|(?:re)?writ|implement|delet|remov|drop|renam|mov|extend|fix|refactor|replac|own|' +
  'put|plac|document|describ|mention|regist(?:e)?r|(?:re-?)?export|expos|wir|hook|mount|defin|declar|build|introduc|configur|set ?up|' +
  'initiali[sz]|scaffold|generat|extract|split|bump|adjust|patch|insert|convert|migrat|integrat|enhanc|improv|rework|touch|cover|record|stor|sav|handl|enabl|install|develop|clean ?up';
/** A verb that changes a file, in the forms that an instruction takes. */
export const WRITES = new RegExp(`(?<![\\w./-])(?:${WRITE_VERBS})(?:e?s?|ing)(?![\\w/-]|\\.\\w)`, 'i');
const CHECKS =
  /^(?:(?:then|also|manually) )?(run|re-?run|execute|verify|validate|confirm|check|ensure|review|read|inspect|study|look|compare|expect\w*|consumes?|see|note|why|goal|purpose|independent test|checkpoint|acceptance)\b/i;

/** Words that hold a file up as a model or a source. They reach across a few words, as in "the pattern used in". */
const MODEL =
  /\b(model(?:l?ed|l?ing)? (?:it |this |them )?(?:on|after)|(?:based|patterned|styled) (?:on|after)|inspired by|similar(?:ly)? to|analogous to|same (?:\w+ ){0,2}as|as (?:in|per|with|done|shown)|(?<!would )like|mirror\w*|mimic\w*|imitat\w*|match(?:es|ing)?(?= the\b| those\b|$)|follow(?:s|ing)?|per|according to|consistent with|see|cf|refer\w*(?: to)?|consult|(?:pattern|style|convention|example|approach|way|shape)s? (?:\w+ )?(?:in|of|from|at)|(?:defined|described|specified|documented|declared|listed|found|shown|used|done|provided|exported|created) (?:in|by|at|from)|already|cop(?:y|ies|ied)(?: of)?(?! .*\b(?:in)?to\b)|tests? (?:for|of)(?! .*\bin\b))(?: [^\s,;]+){0,4}? ?$/i;
/** Words that use a file. They may as well be about something else, as in "hash it using Argon2 in". */
const USE =
  /\b(?:reads?|reading|import(?:s|ing)?|(?:re)?us(?:es?|ing)|call(?:s|ing)?|load(?:s|ing)?|wrap(?:s|ping)?|mock(?:s|ing)?|requires?|needs?|rel(?:y|ies|ying) on|depends? on|builds? on|via|through|against|from|by|run(?:s|ning)?|links? to|point(?:s|ing)? (?:to|at)|next to|beside|alongside|instead of)\b(?<between>(?: [^\s,;]+){0,4}?) ?$/i;
/** Verbs for which "from" names the file that changes. */
const CHANGES_SOURCE =
  /\b(?:(?:re-?)?export|expos|remov|delet|drop|strip|mov|extract|split|pull|regist(?:e)?r|(?:call|invok)(?=e? (?:it|them)\b))(?:e?s?|ing)\b(?:(?!\b(?:import|using|reading)\w*)[^;])* (?:from|out of)(?: the)? ?$/i;
const NEGATION = /\b(?:not|never|without|avoid|no changes?|n['’]t)\b|n['’]t\b/i;
const LEFT_ALONE =
  /^\W*(?:(?:is|are|stays?|remains?|must|should|will|can|be|left|needs?|requires?) )*(?:alone|unchanged|untouched|as (?:it )?is\b|read-only|not (?:be )?(?:chang|modif|touch|edit)|no (?:change|edit)|(?:as|for) (?:an? |the |your )?(?:model|template|reference|example|guide|pattern|inspiration|starting)|the (?:model|template|example|pattern)\b|already|shows|reference\b|read\))/i;
const PLACE = /\b(?:in|into|inside|within|to|under|at)(?: (?:the|a|new|existing|file|both))* ?$/i;
const CHANGED_SUBJECT =
  /^\W*(?:also |now |then |will )?(?:gets?|gains?|needs?|should|must|becomes?|has to|is (?:new|\w+ed))\b/i;
const LIST_JOINT = /^(?:[\s,&+/→*]|->|\band\b|\bor\b|\bplus\b|\bthen\b|\([^()]*\))*$/i;

const READ_LABEL =
  /^(?:files? (?:to|for) )?(?:reads?(?:[ -]only)?|references?|see(?: also)?|context|consumes|uses|inputs?|spec|related|keep|unchanged|verify|inspect|review|(?:do not|don['’]t|never|no) \w+)(?: files?| only)?$/i;
const WRITE_LABEL =
  /^(?:(?:new|test|modified|changed|affected|target|key|potentially|optionally|maybe) )?(?:files?|paths?|location|tests?|docs?|new|owns|outputs?|deliverables?|(?:create|modif[yi]|update|edit|add|change|delete|remove|rename|move|replace|rewrite|extend)(?:e?[ds])?)(?:(?: to| or| if| and| ?\(|\/| changed| touched| affected| modified| created| later).*)?$/i;

/** A code span, or a bare word with a slash or an extension. */
const CANDIDATE =
  /`([^`]+)`|(?<![\w./\\:@~$-])((?:[\w.*-]|(?<=\/)(?:[[(][\w.-]+[\])]|[+$@]))+(?:[/\\.](?:[\w.*-]|(?<=\/)(?:[[(][\w.-]+[\])]|[+$@]))*)+|Dockerfile|Makefile)/g;
export const CODE_FILE =
  /\.([cm]?[jt]sx?|py|go|rs|rb|java|kts?|swift|dart|scala|exs?|c|h|cc|[ch]pp|cs|php|lua|zig|sol|vue|svelte|astro)$/;
const OTHER_FILE =
  /\.(jsonc?|ya?ml|toml|ini|cfg|mdx?|rst|txt|sh|ps1|sql|s?css|html|xml|gradle|csproj|prisma|proto|graphql|tf|lock|csv|svg)$|(^|\/)(Dockerfile|Makefile|go\.(mod|sum)|\.(env(\.\w+)*|\w+ignore|\w+rc|editorconfig))$/;
/** Names that look like files, and are not. */
const NOT_A_FILE =
  /^((node|next|vue|nuxt|nest|express|react|three|chart|d3|p5|pdf|video|highlight|auth|nextauth|ethers|web3|day|moment|alpine)\.js|(res|response|req|request|this|self|process|console)\..*|(\.(test|spec|d))?\.[a-z]{1,4}(?<!\.env))$/;

export function mentionsOf(lines: Line[], files: ProjectFiles): Mention[] {
  return lines.flatMap((line) => (line.language === undefined ? inWords(line, files) : inCode(line, files)));
}

/** Code names a changed file in its first comment, or in a commit step's `git add`. */
function inCode(line: Line, files: ProjectFiles): Mention[] {
  const header = /^(?:\/\/|#|--) *(?:File: *)?(\S+\/\S+\.\w+)(?: *$| [(–—-])/i.exec(
    line.text.split('\n', 1)[0]!,
  )?.[1];
  const staged = [...line.text.replaceAll('\\\n', ' ').matchAll(/^git (?:add|rm) ([^&;\n]+)/gm)]
    .flatMap(([, paths]) => paths!.split(/\s+/))
    .filter((path) => /\.\w+$/.test(path));
  return [...(header ? [header] : []), ...staged]
    .filter((path) => isPath(path, true, files))
    .map((path) => ({
      path,
      role: 'owns',
      label: path === header ? undefined : 'git add',
      isNew: false,
      isPlace: false,
      line,
    }));
}

function inWords(line: Line, files: ProjectFiles): Mention[] {
  // A link's address repeats its text, or is relative to the plan.
  const text = withoutNumber(line.text).replace(/\[([^[\]]{1,200})\]\([^\s()]{1,300}\)/g, '$1');
  const ownLabel = /^([^:`]{1,40}):(?:\s|$)/.exec(text)?.[1];
  const label = (ownLabel ?? line.lead.slice(0, -1)).toLowerCase();
  const labelRole = READ_LABEL.test(label) ? 'reads' : WRITE_LABEL.test(label) ? 'owns' : undefined;
  const body = labelRole && ownLabel ? text.slice(ownLabel.length + 1) : text;
  const mentions: Mention[] = [];
  for (const [index, sentence] of body.split(/(?<=[.;!?])\s+(?=[A-Z`])|;\s+/).entries()) {
    let end = 0;
    let previous: Mention | undefined;
    for (const match of sentence.matchAll(CANDIDATE)) {
      const path = cleaned(match[1] ?? match[2]!.replace(/(?<!\.)\.+$/, ''));
      if (!isPath(path, match[1] !== undefined, files)) continue;
      const gap = sentence.slice(Math.max(end, match.index - 200), match.index);
      end = match.index + match[0].length;
      const after = sentence.slice(end, end + 80);
      const mention = {
        path,
        line,
        isPlace: PLACE.test(gap),
        isNew: /\b(create|new)( \S+){0,2} ?$/i.test(gap),
      };
      const isListed = LIST_JOINT.test(gap);
      if (LEFT_ALONE.test(after)) previous = { ...mention, role: 'reads', isPlace: false };
      else if (previous && isListed) previous = { ...previous, path };
      else if (
        labelRole &&
        index === 0 &&
        !previous &&
        (isListed || /^\W*\w+\W*$/.test(gap)) &&
        !NEGATION.test(gap) &&
        !MODEL.test(gap) &&
        !USE.test(gap)
      )
        previous = {
          ...mention,
          role: labelRole,
          label,
          isNew: /create|new/.test(label) && !/ or |\//.test(label),
        };
      else {
        const opening = sentence.slice(0, Math.min(match.index, 300)).trim();
        const isNegated = NEGATION.test(
          gap
            .split(/[,(:–—]| but | and /)
            .at(-1)!
            .split(' ')
            .slice(-6)
            .join(' '),
        );
        const role = isNegated
          ? 'reads'
          : (roleByCue(gap, previous) ?? roleByContext(opening || line.lead, gap, after, line));
        previous = { ...mention, role, isPlace: mention.isPlace && !isNegated && !CHECKS.test(opening) };
      }
      mentions.push(previous);
    }
  }
  return mentions;
}

/** The role that the words right before a path give it, if any. */
function roleByCue(gap: string, previous: Mention | undefined): Role | undefined {
  // Only the last clause is about the path.
  const clause = gap
    .replace(/\([^()]*\)/g, '')
    .split(new RegExp(`(?:,|\\band|\\bthen) (?=${WRITES.source})`, 'i'))
    .at(-1)!
    .trimEnd();
  if (/\b(model|template|basis|pattern|starting point) for$/i.test(clause)) return 'owns';
  if (MODEL.test(clause)) return 'reads';
  if (CHANGES_SOURCE.test(clause)) return 'owns';
  const use = USE.exec(clause);
  if (!use) return undefined;
  const between = use.groups!.between!;
  // In "fix the imports in a.ts" the word is a noun.
  if (/^ (in|into|inside|to)$/.test(between)) return undefined;
  if (!PLACE.test(between)) return WRITES.test(between) ? undefined : 'reads';
  // In "add a hash using Argon2 in a.ts" the verb has no other file to change.
  const hasFreeVerb = previous?.role !== 'owns' && WRITES.test(clause.slice(0, use.index));
  return hasFreeVerb && !/^ (the|our|existing)\b/.test(between) ? 'owns' : 'reads';
}

function roleByContext(opening: string, gap: string, after: string, line: Line): Role {
  // As a task, "validate the address in a.ts" asks for code.
  if (line.box && /^(validate|ensure)\b/i.test(opening) && PLACE.test(gap)) return 'owns';
  if (CHECKS.test(opening))
    return new RegExp(`\\b(and|then) ${WRITES.source}`, 'i').test(`${gap} ${after.slice(0, 20)}`)
      ? 'owns'
      : 'reads';
  if (WRITES.test(opening) || PLACE.test(gap) || CHANGED_SUBJECT.test(after)) return 'owns';
  // An instruction acts on its object, whatever its verb: "teach a.ts the flag".
  if (/^(keep|leave)\b/i.test(opening))
    return /^ (up.to.date|in (sync|step)|current)/.test(after) ? 'owns' : 'reads';
  if (
    /^[A-Z][a-z]+( the)? $/.test(gap) &&
    !/^(the|an?|today|currently|as|since|because|when|if|unlike|with)\b/i.test(gap)
  )
    return 'owns';
  // A path that starts an item is its subject, as in "`a.ts`: the parser".
  if (LIST_JOINT.test(gap) && (line.startsItem || /^\s*($|[:(–—-])/.test(after))) return 'owns';
  // A task list in a language without spaces has no English verb to go by.
  return line.box || /[\u3040-\u9fff\uac00-\ud7af]/.test(after) ? 'owns' : 'reads';
}

/** Without the line numbers, or the test or symbol, that a plan points to within the file. */
function cleaned(text: string): string {
  return text.replaceAll('\\', '/').replace(/^\.\/|(?<=\.\w+)(?::[\w:~].*|#L\d.*)$/g, '');
}

function isPath(text: string, isQuoted: boolean, files: ProjectFiles): boolean {
  if (text.length > 1000 || !/\w/.test(text) || /^[@$-]|:\/\/|[=<>"'|]|\.\.\.\/|…/.test(text)) return false;
  const stats = text.split('/').includes('..') ? undefined : files.stat(text.replace(/\/$/, ''));
  if (stats && (stats.isFile() || text.includes('/'))) return true;
  if (
    /\s/.test(text) &&
    (!/^[^\s/]+\/.*\.\w+$/.test(text) || /\s\S*\/.*\s|\.\w+\s/.test(text) || isCheckCommand(text))
  )
    return false;
  if (CODE_FILE.test(text) || OTHER_FILE.test(text))
    return !NOT_A_FILE.test(
      /^[A-Z]/.test(text) || !isQuoted ? text.toLowerCase() : text.replace(/\.js$/, '.ts'),
    );
  if (text.startsWith('/') || /^[\w-]+\.(com|org|io|dev|net)\//.test(text)) return false;
  return isQuoted ? /\/(.*\.\w+|\*+)?$/.test(text) : /^[a-z_.][\w./-]*\/$/.test(text);
}
