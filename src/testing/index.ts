export { MockToolRegistry } from './doubles.js';
export { type ScriptedModel, scriptedModel, type ScriptedReply } from './doubles.js';
export { TestAgent } from './doubles.js';
