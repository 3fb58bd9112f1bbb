// Reads the request types of the installed SDKs with the TypeScript compiler, and makes a request for each part of them.
import { API, SymbolFlags, TypeFlags } from 'typescript/sync';
import { packagePath } from '../../../src/core/directories.js';

/** The type that a declaration file exports under this name, as a list of the forms that a value of it can take. */
export function readType(file: string, name: string) {
  const path = packagePath(`node_modules/${file}`);
  const api = new API({ cwd: packagePath('.') });
  try {
    const program = api.createProgram([path], { strict: true, types: [] });
    const { checker } = program.getProject();
    const known = new Map();

    function formsOf(type) {
      if (type.isErrorType()) throw new Error(`A type in ${file} could not be resolved.`);
      if (type.isUnionType()) return type.getTypes().flatMap(formsOf);
      if (type.flags & (TypeFlags.Null | TypeFlags.Undefined)) return [];
      if (type.isStringLiteralType()) return [{ word: type.value }];
      if (checker.isArrayType(type)) return [{ items: formsOf(checker.getTypeArguments(type)[0]) }];
      if (!type.isObjectType()) return [{ primitive: checker.typeToString(type) }];
      if (known.has(type.id)) return [known.get(type.id)];

      const form = { fields: {}, required: [], isOpen: !!type.getStringIndexType() };
      known.set(type.id, form);
      for (const property of type.getProperties()) {
        form.fields[property.name] = formsOf(checker.getTypeOfSymbol(property));
        if (!(property.flags & SymbolFlags.Optional)) form.required.push(property.name);
      }
      return [form];
    }

    const exported = checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(path)));
    return formsOf(checker.getDeclaredTypeOfSymbol(exported.find((symbol) => symbol.name === name)));
  } finally {
    api.close();
  }
}

export const wordsOf = (forms) => forms.flatMap((form) => form.word ?? wordsOf(form.items ?? []));

const PRIMITIVES = { number: 1, true: true, false: false };

/** The smallest value of a form. Every string is a `data:` URL, since some fields allow no other. */
function sampleOf(form) {
  if (form.items) return [];
  if (!form.fields) return form.word ?? PRIMITIVES[form.primitive] ?? 'data:text/plain;base64,AAAA';
  // An SDK leaves the user's data open, and also the entries of `allowed_tools`, which need a `type`.
  if (form.isOpen && form.required.length === 0) return { type: 'function' };
  return Object.fromEntries(form.required.map((name) => [name, sampleOf(form.fields[name][0])]));
}

/**
 * Yields a request for each field, each `type` and each fixed word that `root` can hold, at every place where it can
 * stand. A field is named `owner.field`, and a kind `field: kind`. Nothing below a part that `isRefused` is visited.
 * The parts marked `isInvented` are a field and a `type` that no SDK has, at every place that could gain one.
 * The request's `model` is left out.
 */
export function* partsOf(root, isRefused) {
  function* visitObject(form, owner, path, base, embed) {
    // Metadata is the user's data, although Anthropic's SDK lists its fields.
    if (!form.isOpen && owner !== 'metadata')
      yield { isInvented: true, path: `${path}invented`, body: embed({ ...base, invented: 1 }) };
    for (const [field, forms] of Object.entries(form.fields)) {
      if (form === root && field === 'model') continue;
      if (field === 'type' && wordsOf(forms).length > 0) continue;
      const embedField = (value) => embed({ ...base, [field]: value });
      const name = `${owner}.${field}`;
      if (isRefused(name)) yield { name, path: path + field, body: embedField(sampleOf(forms[0])) };
      else yield* visitForms(forms, field, path + field, embedField, name);
    }
  }

  function* visitForms(forms, field, path, embed, fieldName) {
    for (const form of forms) {
      if (form.items) yield* visitForms(form.items, field, `${path}[0]`, (item) => embed([item]), fieldName);
      else if (form.fields) yield* visitKinds(form, field, path, embed);
      else {
        const value = sampleOf(form);
        yield {
          name: value === true || form.word ? `${field}: ${value}` : fieldName,
          path,
          body: embed(value),
        };
      }
    }
  }

  function* visitKinds(form, field, path, embed) {
    const kinds = wordsOf(form.fields.type ?? []);
    for (const type of kinds.length > 0 ? kinds : [undefined]) {
      const base = { ...sampleOf(form), ...(type && { type }), ...COMPLETIONS[type] };
      const name = type ? `${field}: ${type}` : field;
      yield { name, path, body: embed(base), isKind: !!type };
      if (isRefused(name)) continue;
      if (type && !form.isOpen)
        yield { isInvented: true, path: `${path}.type`, body: embed({ ...base, type: 'invented' }) };
      yield* visitObject(form, type ?? field, `${path}.`, base, embed);
    }
  }

  yield* visitObject(root, 'request', '', { ...sampleOf(root), model: 'm' }, (body) => body);
}

/** What the smallest value of a kind lacks to stand alone, or has in place of a first choice that is refused. */
const COMPLETIONS = {
  reasoning: { encrypted_content: 'AAAA' },
  message: { content: 'Hello' },
  tool_addition: { tool: { type: 'tool_reference', name: 'a' } },
  tool_removal: { tool: { type: 'tool_reference', name: 'a' } },
  tool_definition: { definition: { name: 'a' } },
};
