import { Command, InvalidArgumentError } from 'commander';
import { DEFAULT_ENGINES } from './engines.mjs';
import { REAL_MODULE } from './projects.mjs';
import { SHAPES } from './rows/whole-run.mjs';

export function parseOptions(usual, further) {
  const shapes = Object.keys(SHAPES);
  return new Command('npm run bench --')
    .option(
      '--only <name,...>',
      `the measures to take; also ${further.join(', ')}`,
      among([...usual, ...further]),
      usual,
    )
    .option(
      '--shapes <name,...>',
      'the whole runs to set against one that owns one file',
      among(shapes),
      shapes,
    )
    .option(
      '--engine <name,...>',
      `the first is the main engine, and the others take only the whole runs. "current" starts Debian testing's Docker with the containerd store, which needs root on Debian; "machine" is the one that \`run\` finds; or give a DOCKER_HOST address (default: ${DEFAULT_ENGINES.join(',')})`,
      engines,
    )
    .option('--repeats <n>', 'runs for each median; slow measures take fewer', count, 5)
    .option('--streams <n>', 'the size of the large run, set against a tenth of it', count, 200)
    .option('--remote-files <n>', 'the size of the project that is sent to a server', count, 100_000)
    .option(
      '--project <dir>',
      `the real project: a git repository, copied first with any node_modules (default: ${REAL_MODULE})`,
    )
    .option('--json', 'print JSON, with every sample')
    .parse()
    .opts();
}

function among(names) {
  return (text) => {
    if (text.split(',').every((name) => names.includes(name))) return text.split(',');
    throw new InvalidArgumentError(`Choose from ${names.join(', ')}.`);
  };
}

function engines(text) {
  if (text.split(',').every((name) => DEFAULT_ENGINES.includes(name) || name.includes('://')))
    return text.split(',');
  throw new InvalidArgumentError(
    `Give ${DEFAULT_ENGINES.join(', ')}, or an address such as unix:///run/docker.sock.`,
  );
}

function count(text) {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError('Give a whole number, from 1.');
  return Number(text);
}
