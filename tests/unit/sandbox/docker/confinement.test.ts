import { expect, test } from 'vitest';
import { hostPaths, missingLimits } from '../../../../src/sandbox/docker/confinement.js';

const LIMITS = { cpus: 0.5, memoryBytes: 1000, pids: 64, diskBytes: 512 };
const MACHINE = {
  memoryInfo: 'MemTotal:  9000 kB\nSwapTotal:  1024 kB\n',
  resourceLimits: 'Max file size  512  512  bytes\n',
};
const V2 = { ...MACHINE, memory: '1000\n', swap: '0\n', cpu: '50000 100000\n', pids: '64\n' };
const V1 = {
  ...MACHINE,
  memoryV1: '1000\n',
  memoryAndSwapV1: '1000\n',
  cpuQuotaV1: '50000\n',
  cpuPeriodV1: '100000\n',
  pidsV1: '64\n',
};

test.for([
  [V2, []],
  [V1, []],
  [{}, ['memory', 'swap', 'cpu', 'pids', 'file size']],
  [{ ...V2, resourceLimits: 'Max file size  512  unlimited  bytes\n' }, ['file size']],
  [{ ...V2, memory: 'max\n', cpu: 'max 100000\n', pids: 'max\n' }, ['memory', 'cpu', 'pids']],
  [{ ...V2, memory: '2000\n', cpu: '50000 50000\n', pids: '2048\n' }, ['memory', 'cpu', 'pids']],
  [{ ...V2, swap: '1000\n' }, ['swap']],
  [{ ...V2, swap: undefined }, ['swap']],
  [{ ...V2, swap: undefined, memoryInfo: 'SwapTotal:  0 kB\n' }, []],
  [{ ...V1, memoryAndSwapV1: '2000\n', cpuQuotaV1: '-1\n' }, ['swap', 'cpu']],
])('a cgroup that shows %j lacks %j', ([seen, missing]) => {
  expect(missingLimits(seen, LIMITS)).toEqual(missing);
});

test("an image's volume is no part of the host, even where a link has moved it, but a named volume is", () => {
  const Name = 'a'.repeat(64);
  const mounts = [`/volumes/${Name}/_data /run/db`, '/volumes/shared/_data /shared']
    .map((places) => `1 2 0:1 ${places} rw - ext4 /dev/vda rw\n`)
    .join('');
  const listed = [
    { Type: 'volume', Name, Destination: '/var/run/db' },
    { Type: 'volume', Name: 'shared', Destination: '/shared' },
  ];
  expect(hostPaths({ mounts }, false, listed)).toEqual(['/shared']);
});
