import * as z from 'zod';
import { manifestInputSchema, sandboxSchema, STREAM_ID, streamInputSchema } from './keys.js';

type JsonSchema = z.core.JSONSchema.BaseSchema;

/** The text of schema/manifest.schema.json. */
export function manifestJsonSchema(): string {
  const sandbox = { $ref: '#/definitions/sandbox' };
  const stream = { $ref: '#/definitions/stream' };
  const withSandbox = (schema: JsonSchema): JsonSchema => ({
    ...schema,
    properties: { ...schema.properties, sandbox },
  });
  const manifest = withSandbox(convert(manifestInputSchema));
  const streams = {
    description: 'The units of work: a map from id to stream, or a list of streams that each have an id.',
    anyOf: [
      { type: 'object', propertyNames: { pattern: STREAM_ID.source }, additionalProperties: stream },
      { type: 'array', items: { allOf: [stream, { type: 'object', required: ['id'] }] } },
    ],
  };
  const schema = {
    $schema: 'http://json-schema.org/draft-07/schema#',
    title: 'orchex-sandbox manifest',
    ...manifest,
    properties: { ...manifest.properties, streams },
    patternProperties: { '^x-': { description: 'Ignored: a place for YAML anchors.' } },
    required: ['streams'],
    definitions: { stream: withSandbox(convert(streamInputSchema)), sandbox: convert(sandboxSchema) },
  };
  return `${JSON.stringify(schema, null, 2)}\n`;
}

function convert(schema: z.ZodType): JsonSchema {
  const { $schema: _, ...converted } = z.toJSONSchema(schema, { io: 'input', target: 'draft-7' });
  return widen(converted);
}

/**
 * Accepts all that the loader accepts. An editor reads `007` as a number and `true` as a boolean where the
 * loader reads text, and one value may stand for a list.
 */
function widen(schema: JsonSchema): JsonSchema {
  if (Array.isArray(schema.shorthands)) {
    const { shorthands, description, ...long } = schema;
    const values = (shorthands as string[]).map((name) =>
      name === 'true' || name === 'false' ? name === 'true' : name,
    );
    return { description, anyOf: [{ enum: values }, widen(long)] };
  }
  if (schema.takesText) {
    const { takesText: _, description, ...long } = schema;
    return { description, anyOf: [{ type: 'string' }, widen(long)] };
  }
  const { type, description, properties, items, additionalProperties } = schema;
  if (type === 'string' && !schema.enum) return { ...schema, type: ['string', 'number', 'boolean'] as never };
  if (type === 'array') {
    const item = widen(items as JsonSchema);
    return { description, anyOf: [item, { type: 'array', items: item }] };
  }
  if (properties) {
    const entries = Object.entries(properties).map(([key, value]) => [key, widen(value as JsonSchema)]);
    return { ...schema, properties: Object.fromEntries(entries) };
  }
  if (typeof additionalProperties !== 'object') return schema;
  return { ...schema, additionalProperties: widen(additionalProperties) };
}
