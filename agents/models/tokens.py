"""Counts the tokens that a request is billed for, in the formats that providers report.

Thinking is billed as output. OpenAI includes it in `completion_tokens`. Gemini and xAI include it
only in `total_tokens`, and other providers report it in a separate field.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from simwright.core.contract import Json

# A low estimate, so that calls with no reported usage reach a cap early rather than late.
CHARS_PER_TOKEN = 3
# The key in a message's `response_metadata` for a list of the server's raw, cumulative `usage`.
# LangChain's `usage_metadata` drops the fields in which some providers report thinking.
USAGE_REPORTS = "usage_reports"
# The key there for the length of thinking that the server does not want sent back.
THINKING_CHARS = "thinking_chars"
# The context that Ollama gives a model unless it is told otherwise.
OLLAMA_CONTEXT_TOKENS = 4096


@dataclass(frozen=True)
class TokenCounts:
    """The tokens of one request. A count is None if the provider did not report it.

    `output` includes all thinking. `extra_thinking` is the part of it that the provider left out
    of its count of the reply, and to which the reply limit may therefore not apply.
    """

    input: int | None = None
    output: int | None = None
    extra_thinking: int = 0


def read_usage(usage: Mapping[str, Any]) -> TokenCounts:
    """Return the token counts in a response's `usage`."""
    prompt = _count(usage, "prompt_tokens", "promptTokenCount")
    if prompt is None and (prompt := _count(usage, "input_tokens")) is not None:
        # Anthropic's format counts cached input separately.
        cached = ("cache_read_input_tokens", "cache_creation_input_tokens")
        prompt += sum(_count(usage, name) or 0 for name in cached)
    reply = _count(usage, "completion_tokens", "output_tokens", "candidatesTokenCount")
    total = _count(usage, "total_tokens", "totalTokenCount")
    if not (prompt or reply or total):
        # No request is empty, so zeros come from a gateway that does not count.
        return TokenCounts()
    if prompt is None and total:
        prompt = max(total - (total if reply is None else reply), 0)
    if reply is None and not total:
        return TokenCounts(prompt)
    reply = reply or 0
    thoughts = _count(usage, "thoughts_token_count", "thoughtsTokenCount") or 0
    output = max(reply + thoughts, (total or 0) - (prompt or 0))
    # A count of thinking that exceeds the output cannot already be included in it.
    if (thinking := _reasoning_tokens(usage)) > output:
        output += thinking
    return TokenCounts(prompt, output, output - reply)


def billed_tokens(call: Json) -> tuple[int, int]:
    """Return a journalled call's input and output tokens, estimated from its text if unreported."""
    input_tokens, output_tokens = call["input_tokens"], call["output_tokens"]
    if call["fault"]:
        return input_tokens or 0, output_tokens or 0
    if input_tokens is None:
        input_tokens = len(call["prompt"]) // CHARS_PER_TOKEN
    if output_tokens is None:
        chars = len(call["reply"]) + call.get("thinking_chars", 0)
        chars += sum(len(tool_call["arguments"]) for tool_call in call.get("tool_calls", ()))
        output_tokens = chars // CHARS_PER_TOKEN
    return input_tokens, output_tokens


def _reasoning_tokens(usage: Mapping[str, Any]) -> int:
    tables = (usage, usage.get("completion_tokens_details"), usage.get("output_tokens_details"))
    names = ("reasoning_tokens", "thinking_tokens")
    return max(_count(table, *names) or 0 for table in tables if isinstance(table, dict))


def _count(table: Mapping[str, Any], *names: str) -> int | None:
    """Return the first valid count that is stored under one of `names`."""
    for value in map(table.get, names):
        if isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < 2**53:
            return int(value)
    return None
