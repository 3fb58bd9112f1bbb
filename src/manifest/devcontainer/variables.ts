/** The variables in the strings of devcontainer.json, of a Compose file and of a feature. None is read from this machine. */
import { CONTAINER } from '../../protocol/container-layout.js';

const CONTAINER_VARIABLE = /\$\{containerEnv:(\w+)(?::([^${}]*))?\}/g;
const MAX_NESTING = 20;

export interface VariableScope {
  /** The name of the project's folder. */
  projectName: string;
  /** Where the dev container's commands start, in a sandbox. */
  workspaceFolder: string;
  /** Called for each variable of the host, which counts as not set. */
  onHostVariable(this: void, name: string): void;
}

/** Replaces the variables of devcontainer.json. `${containerEnv:…}` stays, since only the image can answer it. */
export function substitute(text: string, scope: VariableScope): string {
  const known = new Map([
    ['localWorkspaceFolder', CONTAINER.workspace],
    ['localWorkspaceFolderBasename', scope.projectName],
    ['containerWorkspaceFolder', scope.workspaceFolder],
    ['containerWorkspaceFolderBasename', scope.workspaceFolder.split('/').at(-1)!],
    ['devcontainerId', 'orchex'],
  ]);
  return text.replace(/\$\{([^${}]*)\}/g, (whole, inner: string) => {
    const [kind = '', name, ...fallback] = inner.split(':');
    if (!/^(localEnv|env)$/.test(kind) || !name) return known.get(inner) ?? whole;
    scope.onHostVariable(name);
    // A PATH without the system's folders would break every command.
    return name === 'PATH' ? '${containerEnv:PATH}' : fallback.join(':');
  });
}

export function needsImage(text: string): boolean {
  return text.search(CONTAINER_VARIABLE) !== -1;
}

/** Replaces each `${containerEnv:NAME:fallback}` by what `valueOf` gives. It stays where that is undefined. */
export function replaceContainerVariables(
  text: string,
  valueOf: (name: string, fallback: string) => string | undefined,
): string {
  return text.replace(
    CONTAINER_VARIABLE,
    (whole, name: string, fallback?: string) => valueOf(name, fallback ?? '') ?? whole,
  );
}

/** Expands `$NAME`, `${NAME}`, `${NAME:-fallback}`, `${NAME:+other}` and `$$`, as Compose does. */
export function expandShellStyle(text: string, valueOf: (name: string) => string | undefined): string {
  const token = /\$\$|\$([A-Za-z_]\w*)|\$\{([A-Za-z_]\w*)(:?[-+?]|(?=\}))|\}/g;
  const open: { before: string; value: string | undefined; operator: string }[] = [];
  let [result, end] = ['', 0];
  for (const { 0: whole, 1: bare, 2: braced, 3: operator = '', index } of text.matchAll(token)) {
    result += text.slice(end, index);
    end = index + whole.length;
    const closed = whole === '}' ? open.pop() : undefined;
    if (bare) result += valueOf(bare) ?? '';
    else if (braced && open.length < MAX_NESTING) {
      open.push({ before: result, value: valueOf(braced), operator });
      result = '';
    } else if (closed) result = closed.before + applyOperator(closed.value, closed.operator, result);
    else result += whole === '$$' ? '$' : whole;
  }
  return open.length > 0 ? text : result + text.slice(end);
}

function applyOperator(value: string | undefined, operator: string, operand: string): string {
  const isSet = operator.startsWith(':') ? Boolean(value) : value !== undefined;
  if (operator.endsWith('+')) return isSet ? operand : '';
  return !isSet && operator.endsWith('-') ? operand : (value ?? '');
}
