"""Reads tool calls from a model's reply, whether they came natively or as JSON in its text.

Calls are not checked against the tools here, and broken JSON is never repaired.
"""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from simwright.agents.models.structured_output import find_objects
from simwright.core.contract import Json

# The name that a model chooses in place of a tool to answer the user directly.
REPLY = "reply"
_NO_TOOL = {REPLY, "", "none", "null", "answer", "respond", "final", "final_answer"}
# The keys under which models write a tool's name, its arguments and text for the user.
_NAME_KEYS = ("tool", "tool_name", "name", "function", "action")
_ARGUMENT_KEYS = ("arguments", "args", "parameters", "input", "tool_input", "action_input")
_TEXT_KEYS = ("reply", "say", "text", "message", "answer", "content", "response")

_THINKING = re.compile(r"<think(ing)?>.*?(</think(ing)?>|\Z)|\A.*?</think(ing)?>", re.DOTALL)
_CALL_START = re.compile(r"""(```\w*\s*|<tool_call>\s*|\[TOOL_CALLS\]\s*)?(\[\s*)?\{\s*["']""")
_POSSIBLE_CALL_START = re.compile(r"\{|\[\s*(\{|T|\Z)|<(/|t|\Z)|```|`+\Z")
_LOOKS_LIKE_CALL = re.compile(rf"""\{{\s*["']({"|".join(_NAME_KEYS + _ARGUMENT_KEYS)})["']\s*:""")


@dataclass(frozen=True)
class ToolCall:
    """A tool's name and arguments, which are None if omitted. `fault` says why they are invalid.

    `reply_key` is the journal key of the reply that made the call, if that holds thinking which
    the model wants sent back.
    """

    name: str
    arguments: Json | None = None
    id: str = ""
    fault: str = ""
    reply_key: str = field(default="", compare=False)


@dataclass(frozen=True)
class ChatDecision:
    """The text that the model addresses to the user, and the tool calls that it requests."""

    words: str = ""
    calls: list[ToolCall] = field(default_factory=list)


def without_thinking(text: str) -> str:
    """Return a reply without its `<think>` blocks, including one that was never closed."""
    return _THINKING.sub("", text)


def read_reply(call: Json) -> ChatDecision:
    """Parse a journalled model call. Raise `ValueError` with a reason to send to the model."""
    text = without_thinking(call["reply"]).strip()
    native = [_parse_call(c["name"], c["arguments"], c["id"]) for c in call.get("tool_calls", ())]
    if call["finish_reason"] == "length" and (native or not text or _CALL_START.search(text)):
        raise ValueError("it was cut off at the length limit, so it must be shorter.")
    if native:
        key = call.get("key", "") if call.get("thinking") else ""
        return ChatDecision(text, [replace(each, reply_key=key) for each in native])
    objects, reason = find_objects(text)
    parts = [part for outer in objects for part in _unwrap_calls(outer)]
    calls = [written for part in parts if (written := _call_in_object(part))]
    texts = [words for part in parts if (words := _text_in_object(part))]
    if reason and _LOOKS_LIKE_CALL.search(text):
        raise ValueError(reason)
    if calls or texts:
        start = _CALL_START.search(text)
        text = "\n".join([text[: start.start() if start else 0].strip(), *texts]).strip()
    return ChatDecision(text, [each for each in calls if each.name.casefold() not in _NO_TOOL])


def read_arguments(call: Json, tool: str) -> ToolCall:
    """Return the call of `tool`, from a reply that was asked to hold only its arguments."""
    if call["finish_reason"] == "length":
        return ToolCall(tool, {}, fault="they were cut off at the length limit.")
    objects, reason = find_objects(call["reply"])
    if reason or not objects:
        return ToolCall(tool, {}, fault=f"the reply is unreadable: {reason or 'it holds no JSON.'}")
    written = _call_in_object(objects[-1])
    if written and (written.arguments is not None or written.name == tool):
        return ToolCall(written.name, written.arguments or {}, fault=written.fault)
    return _parse_call(tool, objects[-1])


def native_messages(
    words: str, answered: Sequence[tuple[ToolCall, str]], thinking: Json
) -> list[Json]:
    """Return the assistant's message with its tool calls, followed by a message for each result."""
    calls, results = [], []
    for call, text in answered:
        function = {"name": call.name, "arguments": json.dumps(call.arguments or {})}
        calls.append({"id": call.id, "type": "function", "function": function})
        results.append({"role": "tool", "tool_call_id": call.id, "content": text})
    reply = {**thinking, "role": "assistant", "content": words, "tool_calls": calls}
    if blocks := thinking.get("content"):
        reply["content"] = [*blocks, *([{"type": "text", "text": words}] if words else [])]
    return [reply, *results]


def displayable_text(text: str) -> str:
    """Return the start of an unfinished reply, up to anything that may become a tool call."""
    text = without_thinking(text).lstrip()
    return text[: start.start() if (start := _POSSIBLE_CALL_START.search(text)) else None].rstrip()


def _unwrap_calls(data: Json) -> list[Json]:
    """Flatten wrappers such as `{"tool_calls": [...]}` into the objects that they hold."""
    for key in ("tool_calls", "calls", "tool_call", "function_call", "function"):
        if isinstance(inner := data.get(key), dict | list):
            items = inner if isinstance(inner, list) else [inner]
            objects = (item for item in items if isinstance(item, dict))
            parts = [part for item in objects for part in _unwrap_calls(item)]
            return [*parts, {name: data[name] for name in _TEXT_KEYS if name in data}]
    return [data]


def _call_in_object(data: Json) -> ToolCall | None:
    """Return the tool call that a JSON object describes, if it describes one."""
    key = next((key for key in _NAME_KEYS if key in data), None)
    if key is None or not isinstance(name := data[key] or "", str):
        return None
    if arguments := [data[label] for label in _ARGUMENT_KEYS if label in data]:
        return _parse_call(name, arguments[0])
    # Without arguments, a key such as "name" more likely belongs to ordinary data.
    if not key.startswith("tool"):
        return None
    inline = {label: value for label, value in data.items() if label not in (key, *_TEXT_KEYS)}
    return _parse_call(name, inline) if inline else ToolCall(name)


def _text_in_object(data: Json) -> str:
    """Return the text for the user in an object such as `{"reply": "Hello."}`."""
    call = _call_in_object(data)
    if call is None and not data.keys() <= {*_TEXT_KEYS}:
        return ""
    if call and call.name.casefold() in _NO_TOOL:
        data = data | (call.arguments or {})
    texts = (data.get(key) for key in _TEXT_KEYS)
    return next((text for text in texts if text and isinstance(text, str)), "")


def _parse_call(name: str, arguments: object, call_id: str = "") -> ToolCall:
    name = name.strip().removeprefix("functions.")[:100]
    text = arguments if isinstance(arguments, str) else json.dumps(arguments)
    if text.strip() in ("", "null", "[]"):
        return ToolCall(name, {}, call_id)
    try:
        # Some servers encode the arguments twice.
        text = json.loads(text) if text.startswith('"') else text
        objects, reason = find_objects(text)
    except ValueError as error:
        objects, reason = [], str(error)
    if reason or len(objects) != 1 or text.lstrip().startswith("["):
        return ToolCall(name, {}, call_id, f"they are not one JSON object. {reason or ''}".strip())
    # Models write null for arguments that they mean to omit.
    return ToolCall(name, {k: v for k, v in objects[0].items() if v is not None}, call_id)
