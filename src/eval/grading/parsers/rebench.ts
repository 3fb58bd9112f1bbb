// SWE-rebench's log parsers. A name here can mean something else than it does in SWE-bench.
import { STATUSES, type LogParser } from './log-parser.js';
import { matplotlib, pytestOptions, pytestPlain } from './pytest.js';
import {
  ctest,
  dartEvents,
  dartPackages,
  dartProgress,
  dotnet,
  statusWords,
  testSentences,
  xcTest,
} from './rebench/compiled.js';
import { haskellLines, hspecTree } from './rebench/haskell.js';
import {
  anyMarks,
  jestFilesTrimmed,
  jestUntrimmed,
  mocha,
  mochaHeadings,
  mochaLatest,
  nestedTap,
} from './rebench/javascript.js';
import { combinedReports, gradleReports, looseTestCases, testthatReport } from './rebench/junit-reports.js';
import {
  gradleTimed,
  leiningen,
  mavenBuilds,
  mavenModules,
  scalaMarks,
  scalaTestSuites,
  scalaTestTimed,
  surefire,
  surefireClasses,
} from './rebench/jvm.js';
import { alcotest, bracketedStatuses, dunePrograms, statusColumns } from './rebench/ocaml.js';
import {
  pytestFirstWords,
  pytestShortNames,
  pytestTimed,
  sympyWithLastTests,
  V2_STATUSES,
  withoutXfail,
} from './rebench/python.js';
import { julia, rCheck, testthat } from './rebench/scientific.js';
import { exUnit, minitestSpec, minitestVerbose, pest, plenary, testdoxTimed } from './rebench/scripting.js';
import { findLogParser } from './registry.js';
import { bounded } from './shapes.js';

/** A name that does not begin with `parse_` follows `parse_log_`. */
type Table = [LogParser, string][];

const VERSION_1: Table = [
  [pytestPlain, 'pytest'],
  [pytestOptions, 'pytest_options'],
  [pytestFirstWords(STATUSES), 'pytest_v2'],
];

const AS_IN_SWE_BENCH = `ant calypso cargo chart_js cucumber django doctest googletest gotest jest_json jq karma marked
  micropython_test minitest p5js redis rspec_transformed_json ruby_unit seaborn tap vitest`;

const VERSION_2: Table = [
  ...namesOf(AS_IN_SWE_BENCH).map((name): Table[number] => [findLogParser(name)!, name]),
  [withoutXfail(pytestPlain), 'pytest astroid dvc flask marshmallow pvlib pydantic pyvista sqlfluff xarray'],
  [withoutXfail(pytestOptions), 'pytest_options pydicom pylint requests'],
  [withoutXfail(matplotlib), 'matplotlib'],
  [pytestFirstWords(V2_STATUSES), 'pytest_v2 astropy scikit sphinx'],
  [sympyWithLastTests, 'sympy'],
  [jestUntrimmed, 'jest'],
  [jestFilesTrimmed, 'react_pdf'],
  [testdoxTimed, 'phpunit'],
  [mavenBuilds, 'maven'],
  [gradleTimed, 'gradle_custom'],
  [combinedReports, 'parse_combined_test_reports'],
  [gradleReports, 'gradlew_v1'],
  [looseTestCases, 'junit sbt'],
  [testthatReport, 'r_junit parse_logs_r_junit'],
];

/** These also end a line at a form feed and the like, as Python's `splitlines` does. */
const VERSION_2_AT_ANY_BREAK: Table = [
  [pytestTimed, 'pytest_nebo'],
  [pytestShortNames, 'cpp'],
  [testSentences, 'cpp_v2'],
  [statusWords, 'cpp_v3'],
  [ctest, 'cpp_v4'],
  [dotnet, 'csharp'],
  [xcTest, 'swift'],
  [dartEvents, 'dart'],
  [dartPackages, 'dart_v2'],
  [dartProgress, 'dart_v3'],
  [surefire, 'java_mvn parse_java_mvn'],
  [mavenModules, 'java_mvn_v2 parse_java_mvn_v2'],
  [surefireClasses, 'kotlin_junit parse_logs_kotlin_junit'],
  [leiningen, 'lein'],
  [scalaTestTimed, 'scala'],
  [scalaMarks, 'scala_v2'],
  [scalaTestSuites, 'scala_v3'],
  [mochaHeadings, 'js'],
  [mocha, 'js_2'],
  [nestedTap, 'js_3'],
  [anyMarks, 'js_4'],
  [mochaLatest, 'npx'],
  [minitestSpec, 'ruby_v1'],
  [minitestVerbose, 'ruby_v2'],
  [pest, 'php_v1'],
  [exUnit, 'elixir'],
  [plenary, 'lua_nvim parse_lua_nvim parse_lue_nvim'],
  [haskellLines, 'haskell'],
  [hspecTree, 'haskell_v2'],
  [alcotest, 'ocaml'],
  [dunePrograms, 'ocaml_v2'],
  [bracketedStatuses, 'ocaml_v3'],
  [statusColumns, 'ocaml_v4 ocaml_v5'],
  [testthat, 'r'],
  [rCheck, 'r_v2'],
  [julia, 'julia'],
];

// oxlint-disable-next-line no-control-regex
const RARE_LINE_BREAK = /[\v\f\u001c-\u001e\u0085\u2028\u2029]/;

const PARSERS = {
  1: byName(VERSION_1),
  2: byName([
    ...VERSION_2,
    ...VERSION_2_AT_ANY_BREAK.map(([parser, names]): Table[number] => [
      (lines) => parser(lines.flatMap((line) => line.split(RARE_LINE_BREAK))),
      names,
    ]),
  ]),
};

/** `name` is a record's `install_config.log_parser`. */
export function findRebenchParser(name: string, version: 1 | 2): LogParser | undefined {
  return PARSERS[version].get(name);
}

function byName(table: Table): ReadonlyMap<string, LogParser> {
  return new Map(table.flatMap(([parser, names]) => namesOf(names).map((name) => [name, bounded(parser)])));
}

function namesOf(list: string): string[] {
  return list.split(/\s+/).map((name) => (name.startsWith('parse_') ? name : `parse_log_${name}`));
}
