/** Where a container's kernel shows its limits and its mounts, under cgroup v2 and v1. */
export const SURROUNDING_FILES = {
  mounts: '/proc/self/mountinfo',
  memoryInfo: '/proc/meminfo',
  resourceLimits: '/proc/self/limits',
  memory: '/sys/fs/cgroup/memory.max',
  swap: '/sys/fs/cgroup/memory.swap.max',
  cpu: '/sys/fs/cgroup/cpu.max',
  pids: '/sys/fs/cgroup/pids.max',
  memoryV1: '/sys/fs/cgroup/memory/memory.limit_in_bytes',
  memoryAndSwapV1: '/sys/fs/cgroup/memory/memory.memsw.limit_in_bytes',
  cpuQuotaV1: '/sys/fs/cgroup/cpu/cpu.cfs_quota_us',
  cpuPeriodV1: '/sys/fs/cgroup/cpu/cpu.cfs_period_us',
  pidsV1: '/sys/fs/cgroup/pids/pids.max',
} as const;

/** What a container sees from inside: the text of those files that exist, and the names in /dev, one to a line. */
export type Surroundings = Partial<Record<keyof typeof SURROUNDING_FILES | 'devices', string>>;
