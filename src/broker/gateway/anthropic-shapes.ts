// All that a sandbox may send to Anthropic's Messages API. Add only what makes the provider fetch, run and keep nothing.
import {
  base64,
  CLIENT_TOOLS_ONLY,
  data,
  dropped,
  flag,
  kinds,
  list,
  listPriceTier,
  object,
  oneOf,
  outputLimit,
  scalar,
  SEND_DATA,
  type Shape,
  textOr,
} from './shape.js';

/** Another version could give the same fields other meanings. */
export const apiVersion = oneOf('2023-01-01 2023-06-01 2026-10-21');

/** The betas that change only how the model answers, or that turn on a field which is listed below. */
export const BETAS: ReadonlySet<string> = new Set([
  'advanced-tool-use-2025-11-20',
  'claude-code-20250219',
  'compact-2026-01-12',
  'compact-2026-09-04',
  'computer-use-2024-10-22',
  'computer-use-2025-01-24',
  'computer-use-2025-11-24',
  'context-1m-2025-08-07',
  'context-management-2025-06-27',
  'dev-full-thinking-2025-05-14',
  'effort-2025-11-24',
  'extended-cache-ttl-2025-04-11',
  'fine-grained-tool-streaming-2025-05-14',
  'inline-tools-2026-09-15',
  'interleaved-thinking-2025-05-14',
  'mid-conversation-output-config-2026-07-01',
  'mid-conversation-system-2026-04-07',
  'mid-conversation-system-clear-at-2026-08-21',
  'mid-conversation-tool-changes-2026-07-01',
  'model-context-window-exceeded-2025-08-26',
  'oauth-2025-04-20',
  'output-128k-2025-02-19',
  'output-300k-2026-03-24',
  'pdfs-2024-09-25',
  'per-turn-control-2026-07-01',
  'prompt-caching-2024-07-31',
  'prompt-caching-evict-2026-05-12',
  'prompt-caching-scope-2026-01-05',
  'redact-thinking-2026-02-12',
  'search-results-2025-06-09',
  'structured-outputs-2025-11-13',
  'structured-outputs-2025-12-15',
  'task-budgets-2026-03-13',
  'thinking-binding-controls-2026-08-01',
  'thinking-display-updates-2026-08-18',
  'thinking-token-count-2026-05-13',
  'timing-2026-09-09',
  'token-counting-2024-11-01',
  'token-efficient-tools-2025-02-19',
  'tool-search-tool-2025-10-19',
]);

// The SDK's types lack `scope` and `evict_on_complete`, which Claude Code sends.
export const cacheControl = kinds({ ephemeral: object('ttl scope evict_on_complete') });

function cacheable(scalars: string, nested: Record<string, Shape> = {}): Shape {
  return object(scalars, { ...nested, cache_control: cacheControl });
}

function clientTool(scalars = '', nested: Record<string, Shape> = {}): Shape {
  return cacheable(`name defer_loading strict ${scalars}`, {
    ...nested,
    allowed_callers: list(oneOf('direct')),
    input_examples: data,
  });
}

const customTool = clientTool('description eager_input_streaming', { input_schema: data });
const DISPLAY = 'display_height_px display_width_px display_number';
const tool = kinds(
  {
    custom: customTool,
    bash_20241022: clientTool(),
    bash_20250124: clientTool(),
    computer_20241022: clientTool(DISPLAY),
    computer_20250124: clientTool(DISPLAY),
    computer_20251124: clientTool(`${DISPLAY} enable_zoom`),
    memory_20250818: clientTool(),
    text_editor_20241022: clientTool(),
    text_editor_20250124: clientTool(),
    text_editor_20250429: clientTool(),
    text_editor_20250728: clientTool('max_characters'),
  },
  { untyped: customTool, remedy: CLIENT_TOOLS_ONLY },
);

const toolChanges = {
  tool_addition: cacheable('', {
    tool: kinds(
      { tool_reference: object('name'), tool_definition: object('', { definition: tool }) },
      { remedy: CLIENT_TOOLS_ONLY },
    ),
  }),
  tool_removal: cacheable('', { tool: kinds({ tool_reference: object('name') }) }),
};

const IN_DOCUMENT = 'cited_text document_index document_title';
const citation = kinds({
  char_location: object(`${IN_DOCUMENT} start_char_index end_char_index`),
  content_block_location: object(`${IN_DOCUMENT} start_block_index end_block_index`),
  page_location: object(`${IN_DOCUMENT} start_page_number end_page_number`),
  search_result_location: object(
    'cited_text search_result_index source title start_block_index end_block_index',
  ),
});

const text = cacheable('text', { citations: list(citation), parsed_output: dropped });
const inline = object('media_type', { data: base64 });
const media = cacheable('', {
  source: kinds({ base64: inline }, { remedy: SEND_DATA }),
  transformations: object('oversized_image'),
});

const content = {
  text,
  image: media,
  video: media,
  document: cacheable('title context', {
    citations: object('enabled'),
    source: kinds(
      {
        base64: inline,
        text: object('media_type data'),
        content: object('', { content: textOr(list(kinds({ text, image: media }))) }),
      },
      { remedy: SEND_DATA },
    ),
  }),
  // The client's own result. Its `source` is only a label for citations.
  search_result: cacheable('source title', { content: list(kinds({ text })), citations: object('enabled') }),
};

export const thinkingBlocks = {
  thinking: cacheable('thinking signature'),
  redacted_thinking: cacheable('data'),
};

const block = kinds({
  ...content,
  ...thinkingBlocks,
  ...toolChanges,
  tool_use: cacheable('id name toolset_name', { input: data, caller: kinds({ direct: object() }) }),
  tool_result: cacheable('tool_use_id is_error status toolset_name', {
    content: textOr(list(kinds({ ...content, tool_reference: cacheable('tool_name') }))),
  }),
  compaction: cacheable('content encrypted_content signature', { tool_changes: list(kinds(toolChanges)) }),
});

const outputFormat = kinds({ json_schema: object('', { schema: data }) });
const outputConfig = object('effort', {
  format: outputFormat,
  task_budget: kinds({ tokens: object('total remaining') }),
  timing: object('now'),
});

const amount = object('value');
const threshold = kinds({ input_tokens: amount, tool_uses: amount });
const contextEdit = kinds({
  clear_thinking_20251015: object('', { keep: textOr(kinds({ all: object(), thinking_turns: amount })) }),
  clear_tool_uses_20250919: object('', {
    trigger: threshold,
    keep: threshold,
    clear_at_least: threshold,
    exclude_tools: list(scalar),
    clear_tool_inputs: (value, path) => (Array.isArray(value) ? list(scalar) : flag)(value, path),
  }),
  compact_20260112: object('instructions pause_after_compaction', { trigger: threshold }),
});

const thinking = object('budget_tokens display', { block_binding: object('prefix_mismatch_behavior') });
const toolChoice = object('name disable_parallel_tool_use');

export const messagesRequest = cacheable('model temperature top_k top_p', {
  messages: list(
    object('clear_at', {
      role: oneOf('user assistant system'),
      content: textOr(list(block)),
      output_config: outputConfig,
    }),
  ),
  system: textOr(list(kinds({ text }))),
  tools: list(tool),
  tool_choice: kinds({ auto: toolChoice, any: toolChoice, none: toolChoice, tool: toolChoice }),
  max_tokens: outputLimit,
  stream: flag,
  metadata: data,
  stop_sequences: list(scalar),
  thinking: kinds({ enabled: thinking, adaptive: thinking, between_tools: thinking, disabled: thinking }),
  output_config: outputConfig,
  output_format: outputFormat,
  context_management: object('', { edits: list(contextEdit) }),
  service_tier: listPriceTier,
});
