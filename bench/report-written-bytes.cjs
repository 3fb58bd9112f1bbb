// Preloaded into the supervisor. Linux only. The kernel counts whole pages of files, and no pipe or socket.
const { readFileSync, writeSync } = require('node:fs');

process.on('exit', () => {
  writeSync(2, `\n${process.pid} ${readFileSync('/proc/self/io', 'utf8').match(/^write_bytes.*/m)}\n`);
});
