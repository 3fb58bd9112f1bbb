// All that a sandbox may send to Google's Gemini API. Add only what makes the provider fetch, run and keep nothing.
// The API also takes each name in snake case. Those spellings are not listed, and so are refused.
import { base64, data, list, object, oneOf, outputLimit, scalar, textOr, where } from './shape.js';

const inlineData = object('mimeType displayName', { data: base64 });

const part = object('text thought thoughtSignature', {
  inlineData,
  functionCall: object('id name', { args: data }),
  functionResponse: object('id name', { response: data, parts: list(object('', { inlineData })) }),
});

const content = object('', { role: oneOf('user model system'), parts: list(part) });

const declaration = object('name description', {
  parameters: data,
  parametersJsonSchema: data,
  response: data,
  responseJsonSchema: data,
});

export const generateContentRequest = object('', {
  contents: list(content),
  systemInstruction: textOr(content),
  tools: list(object('', { functionDeclarations: list(declaration) })),
  toolConfig: object('', { functionCallingConfig: object('mode', { allowedFunctionNames: list(scalar) }) }),
  safetySettings: list(object('category threshold')),
  generationConfig: object(
    'temperature topP topK seed presencePenalty frequencyPenalty responseMimeType mediaResolution',
    {
      maxOutputTokens: outputLimit,
      candidateCount: where(
        (value) => value === 1,
        'the output limit holds for only one reply',
        'Make a call for each.',
      ),
      stopSequences: list(scalar),
      responseSchema: data,
      responseJsonSchema: data,
      thinkingConfig: object('includeThoughts thinkingBudget thinkingLevel'),
    },
  ),
});
