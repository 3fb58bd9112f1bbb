/** In an instance's folder of the official layout. Only `grade.json` is ours. The report comes first, so it is removed first. */
export const INSTANCE_FILES = {
  report: 'report.json',
  grade: 'grade.json',
  output: 'test_output.txt',
  script: 'eval.sh',
  patch: 'patch.diff',
  log: 'run_instance.log',
};
