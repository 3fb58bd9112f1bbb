// SWE-rebench's log parsers. A name here can mean something else than it does in SWE-bench.
import type { LogParser } from './log-parser.js';
import { pytestOptions, pytestPlain } from './pytest.js';

const PARSERS: ReadonlyMap<string, LogParser> = new Map([
  ['parse_log_pytest', pytestPlain],
  ['parse_log_pytest_options', pytestOptions],
]);

/** `name` is a record's `install_config.log_parser`. */
export function findRebenchParser(name: string, _version: 1 | 2): LogParser | undefined {
  return PARSERS.get(name);
}
