import type { CommandStage, ProposedChange } from '../verification.js';
import { goChecks } from './go.js';
import { javaChecks } from './java.js';
import { javascriptChecks } from './javascript.js';
import { pythonChecks } from './python.js';
import { rustChecks } from './rust.js';
import type { ToolCheck } from './tool-check.js';

/** The checks of every project that the change touches. None of them downloads anything. */
export async function detectChecks(stage: CommandStage, change: ProposedChange): Promise<ToolCheck[]> {
  const languages = [javascriptChecks, pythonChecks, goChecks, rustChecks, javaChecks];
  return (await Promise.all(languages.map((checksOf) => checksOf(stage, change)))).flat();
}
