// A program that starts when a supervisor is killed. It recovers that supervisor's unfinished landing at once.
import { ProjectStore } from './project.js';
import { recoverProject } from './recovery.js';

await recoverProject(new ProjectStore(process.argv[2]!));
