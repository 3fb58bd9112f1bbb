// Every log parser, by the name that a record's `log_parser` gives.
import { bpmnJs, chartJs, nextCypress, nextKarma, openLayers } from './browser-projects.js';
import { automake, doctest, googletest, micropython, redis } from './c.js';
import { django } from './django.js';
import { ant, gradle, maven } from './java.js';
import { calypso, grommet, jestFiles } from './jest-projects.js';
import { karma } from './karma.js';
import { isFailure, type LogParser } from './log-parser.js';
import { eslint, highlightJs, lighthouseJson, lighthouseSpec, marked, prism } from './mocha-projects.js';
import { cargo, gotest, jest, jestJson, tap, tapTitles, vitest } from './one-line-runners.js';
import { p5 } from './p5.js';
import { COLOUR } from './patterns.js';
import { testdox } from './php.js';
import { matplotlib, pytestOptions, pytestPlain, pytestV2, pytestWholeNames, seaborn } from './pytest.js';
import { quarto } from './quarto.js';
import { cucumber, minitest, rspecLines, testUnit } from './ruby.js';
import { bounded } from './shapes.js';
import { sympy } from './sympy.js';
import { tape } from './tape.js';

/** What decides between the runners of a project that has several. */
export interface ParsedTask {
  id: string;
  version?: string;
}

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
  [redis, ['redis']],
  [automake, ['jq']],
  [doctest, ['doctest']],
  [micropython, ['micropython_test']],
  [googletest, ['googletest']],
  [maven, ['maven']],
  [ant, ['ant']],
  [gradle, ['gradle_custom']],
  [testdox(), ['phpunit']],
  [minitest, ['minitest']],
  [cucumber, ['cucumber']],
  [testUnit, ['ruby_unit']],
  [rspecLines, ['rspec_transformed_json']],
  [calypso, ['calypso']],
  [jestFiles, ['react_pdf', 'carbon']],
  [grommet, ['grommet']],
  [marked, ['marked']],
  [p5, ['p5js']],
  [eslint, ['eslint']],
  [highlightJs, ['highlightjs']],
  [prism, ['prismjs']],
  [chartJs, ['chart_js']],
  [bpmnJs, ['bpmn_js']],
  [openLayers, ['openlayers']],
  [quarto, ['quarto_cli']],
];

/** The official names that stand for one parser or another, depending on the task. */
const BY_TASK = new Map<string, (task: ParsedTask) => LogParser>([
  ['parse_log_jekyll', ({ id }) => (/-(?:8761|8771)$/.test(id) ? cucumber : minitest)],
  ['parse_log_next', ({ version }) => (version === '1.27' ? nextCypress : nextKarma)],
  [
    'parse_log_lighthouse',
    ({ version = '' }) => {
      if (['9.5', '10.0', '10.2'].includes(version)) return lighthouseSpec;
      return Number(version) >= 3 ? jestFiles : lighthouseJson;
    },
  ],
]);

/** The parsers for users' own tasks, by their short names. */
const FOR_OWN_TASKS = {
  pytest: pytestWholeNames,
  unittest: django,
  jest,
  vitest,
  tap: tapTitles,
  tape,
  gotest,
  cargo,
};

export const PARSER_ALIASES: readonly string[] = Object.keys(FOR_OWN_TASKS);

const PARSERS: ReadonlyMap<string, LogParser> = new Map([
  ...OFFICIAL.flatMap(([parser, names]) => names.map((name) => [`parse_log_${name}`, parser] as const)),
  ...Object.entries(FOR_OWN_TASKS).map(([name, parser]) => [name, strict(parser)] as const),
]);

/** Takes an official name such as `parse_log_django`, or one of `PARSER_ALIASES`. */
export function findLogParser(name: string, task: ParsedTask = { id: '' }): LogParser | undefined {
  const parser = BY_TASK.get(name)?.(task) ?? PARSERS.get(name);
  return parser && bounded(parser);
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
