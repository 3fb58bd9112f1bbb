// Every log parser, by the name that a record's `log_parser` gives.
import { django } from './django.js';
import { karma } from './karma.js';
import { isFailure, type LogParser } from './log-parser.js';
import { cargo, gotest, jest, jestJson, tap, tapTitles, vitest } from './one-line-runners.js';
import { matplotlib, pytestOptions, pytestPlain, pytestV2, pytestWholeNames, seaborn } from './pytest.js';
import { sympy } from './sympy.js';

// oxlint-disable-next-line no-control-regex
const COLOUR = /\u001b\[[\d;]*m/g;

/** Each parser with the names that follow `parse_log_` in official records. */
const OFFICIAL: [LogParser, string[]][] = [
  [pytestPlain, ['pytest', 'flask', 'xarray', 'astroid', 'marshmallow', 'pvlib', 'pyvista', 'sqlfluff']],
  [pytestOptions, ['pytest_options', 'requests', 'pylint', 'pydicom']],
  [pytestV2, ['pytest_v2', 'astropy', 'scikit', 'sphinx']],
  [matplotlib, ['matplotlib']],
  [seaborn, ['seaborn']],
  [django, ['django']],
  [sympy, ['sympy']],
  [jest, ['jest']],
  [jestJson, ['jest_json']],
  // Each immutable-js record prints just one of the two forms.
  [(lines) => [...jest(lines), ...jestJson(lines)], ['immutable_js']],
  [vitest, ['vitest']],
  [tap, ['tap']],
  [karma, ['karma']],
  [gotest, ['gotest']],
  [cargo, ['cargo']],
];

/** The parsers for users' own tasks, by their short names. */
const FOR_OWN_TASKS = {
  pytest: pytestWholeNames,
  unittest: django,
  jest,
  vitest,
  tap: tapTitles,
  gotest,
  cargo,
};

export const PARSER_ALIASES: readonly string[] = Object.keys(FOR_OWN_TASKS);

const PARSERS: ReadonlyMap<string, LogParser> = new Map([
  ...OFFICIAL.flatMap(([parser, names]) => names.map((name) => [`parse_log_${name}`, parser] as const)),
  ...Object.entries(FOR_OWN_TASKS).map(([name, parser]) => [name, strict(parser)] as const),
]);

/** Takes an official name such as `parse_log_django`, or one of `PARSER_ALIASES`. */
export function findLogParser(name: string): LogParser | undefined {
  return PARSERS.get(name);
}

/** Users' own tasks need not match the official parsers, so colours are removed and a later pass never hides a failure. */
function strict(parser: LogParser): LogParser {
  return function* (lines) {
    const failed = new Set<string>();
    for (const [name, status] of parser(lines.map((line) => line.replace(COLOUR, '')))) {
      if (!failed.has(name)) yield [name, status];
      if (isFailure(status)) failed.add(name);
    }
  };
}
