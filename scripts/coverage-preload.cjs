// scripts/coverage.mjs loads this into every Node process that a test starts.
const v8 = require('node:v8');
const vm = require('node:vm');

// Code from V8's cache has no counters inside its functions, so the launcher must compile the program anew.
vm.Script = class extends vm.Script {
  constructor(code, options) {
    super(code, options?.cachedData ? { ...options, cachedData: undefined } : options);
  }
};

// Node writes its counts at exit, and the tests end servers and workers with SIGKILL.
if (process.argv.includes('serve') || process.argv.includes('worker'))
  setInterval(v8.takeCoverage, 1000).unref();
