"""The chat's role: given the conversation so far, answer the user or call tools.

Tools are offered natively first. If the server rejects or ignores them, or they do not fit in the
context, the model is asked in two steps that a JSON schema can constrain: which tool, and then
which arguments.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal, Protocol

from pydantic import BaseModel

from simwright.agents.models.client import ModelClient, PromptTooLong, UnusableReply
from simwright.agents.models.tool_calls import (
    REPLY,
    ChatDecision,
    ToolCall,
    displayable_text,
    native_messages,
    read_arguments,
    read_reply,
)
from simwright.agents.models.transport import Dialogue
from simwright.core.contract import CallContext, Json
from simwright.core.seeds import subcontext
from simwright.prompts.loader import PromptSet

CHAT_ROLE = "chat"
# No tokeniser packs much more English or JSON than this into a token.
_MAX_CHARS_PER_TOKEN = 6
# About the characters that the formatting of a tool call and its result adds to a prompt.
_CALL_OVERHEAD_CHARS = 30
_SCHEMA_KEYWORDS = frozenset({"type", "enum", "description", "required"})


class ToolSpec(Protocol):
    """What a model is told about a tool."""

    @property
    def name(self) -> str:
        """The name by which the model calls the tool."""

    @property
    def description(self) -> str:
        """What the tool does."""

    @property
    def arguments(self) -> type[BaseModel]:
        """The pydantic model of the tool's arguments."""


@dataclass(frozen=True)
class ToolResult:
    """A tool call with its result. They are one value so that compaction cannot separate them."""

    call: ToolCall
    status: str
    text: str


@dataclass(frozen=True)
class ChatMessage:
    """A message and the tool calls that came with it. A user's tool call is a slash command."""

    speaker: Literal["user", "model"]
    words: str
    tool_results: Sequence[ToolResult] = ()

    @property
    def size(self) -> int:
        """The approximate number of characters that the message takes in a prompt."""
        return len(self.words) + sum(
            len(f"{result.call.name}{result.call.arguments}{result.text}") + _CALL_OVERHEAD_CHARS
            for result in self.tool_results
        )


@dataclass(frozen=True)
class ChatView:
    """A short description of the workspace, the recent messages and a summary of older ones."""

    situation: str
    messages: Sequence[ChatMessage]
    summary: str = ""


class _UnreadableReply(Exception):
    """A reply cannot be parsed. The message is sent back to the model."""


@dataclass(frozen=True)
class ModelChat:
    """Asks the model for the next step. `on_text` is called with its text so far as it streams."""

    client: ModelClient
    tools: Mapping[str, ToolSpec]
    on_text: Callable[[str], None] | None = None

    def __call__(self, view: ChatView, context: CallContext) -> ChatDecision:
        """Return the next step, with its calls unchecked. Raise `UnusableReply` or `RunPaused`."""
        attempts, reason = self.client.settings.repairs + 1, ""
        for attempt in range(attempts):
            inner = subcontext(context, attempt)
            try:
                decision = self._decide_natively(view, inner, reason)
                decision = decision or self._decide_in_steps(view, inner, reason)
            except _UnreadableReply as error:
                reason = str(error)
                continue
            if decision.words or decision.calls or _ends_with_tool_result(view):
                return decision
            reason = "it was empty."
        raise UnusableReply.after(attempts, reason)

    def _decide_natively(
        self, view: ChatView, context: CallContext, reason: str
    ) -> ChatDecision | None:
        """Offer the tools natively. Return None if the model cannot use them that way."""
        client = self.client
        if not client.settings.send_tools:
            return None
        instruction = client.prompts.render("chat_repair", reason=reason) if reason else ""
        dialogue = Dialogue(
            self._messages(view, instruction, native=True),
            [tool_definition(tool) for tool in self.tools.values()],
            self._show_text if self.on_text else None,
        )
        call = None
        with suppress(PromptTooLong):
            call = client.converse(dialogue, subcontext(context, "native"), role=CHAT_ROLE)
        if call is None:
            return None
        if not client.can("tools") and _tools_were_dropped(call, dialogue):
            with suppress(ValueError):
                if (decision := read_reply(call)).calls:
                    client.record_ability("tools", True)
                    return decision
            client.record_ability("tools", False)
            return None
        decision = _parse(call)
        if decision.calls and client.can("tools") is None:
            client.record_ability("tools", True)
        return decision

    def _decide_in_steps(self, view: ChatView, context: CallContext, reason: str) -> ChatDecision:
        """Ask which tool to call, and then for its arguments or for a reply to the user."""
        render = self.client.prompts.render
        schema = {
            "type": "object",
            "properties": {"tool": {"type": "string", "enum": [*self.tools, REPLY]}},
            "required": ["tool"],
            "additionalProperties": False,
        }
        request = next((m.words for m in reversed(view.messages) if m.speaker == "user"), "")
        instruction = render("chat_choose", request=request, answered=_ends_with_tool_result(view))
        if reason:
            instruction += "\n" + render("chat_repair", reason=reason)
        form = _response_format("Choice", schema)
        decision = _parse(self._ask(view, instruction, subcontext(context, "choose"), form))
        if decision.calls:
            calls = [
                self._with_arguments(call, view, request, subcontext(context, index))
                for index, call in enumerate(decision.calls)
            ]
            # Small models seldom choose to reply. They repeat the call that they just made.
            if not _repeats_last_calls(calls, view.messages):
                return replace(decision, calls=calls)
        elif decision.words:
            return decision
        instruction = render("chat_reply", request=request)
        return _parse(self._ask(view, instruction, subcontext(context, "reply"), None))

    def _with_arguments(
        self, call: ToolCall, view: ChatView, request: str, context: CallContext
    ) -> ToolCall:
        """Ask for the call's arguments, unless it already has them or the tool takes none."""
        tool = self.tools.get(call.name)
        if call.arguments is not None or tool is None or not tool.arguments.model_fields:
            return call
        schema = arguments_schema(tool.arguments)
        instruction = self.client.prompts.render(
            "chat_arguments",
            request=request,
            tool=tool.name,
            description=tool.description,
            schema=json.dumps(schema, ensure_ascii=False),
        )
        form = _response_format(tool.name, schema)
        reply = self._ask(view, instruction, subcontext(context, "arguments"), form)
        return read_arguments(reply, tool.name)

    def _ask(
        self, view: ChatView, instruction: str, context: CallContext, form: Json | None
    ) -> Json:
        dialogue = Dialogue(
            self._messages(view, instruction, native=False),
            on_text=self._show_text if self.on_text and form is None else None,
        )
        call = self.client.converse(dialogue, context, role=CHAT_ROLE, form=form)
        assert call is not None, "only a dialogue with tools can go unanswered"
        return call

    def _messages(self, view: ChatView, instruction: str, *, native: bool) -> list[Json]:
        """Return the conversation in OpenAI's format, ending with `instruction` if there is one.

        Unless `native`, the tools, their calls and their results are all written as plain text.
        """
        prompts = self.client.prompts
        tools = {} if native else {name: tool.description for name, tool in self.tools.items()}
        system = prompts.render(
            "chat_system", tools=tools, situation=view.situation, summary=view.summary
        )
        messages: list[Json] = [{"role": "system", "content": system}]

        def add(role: str, content: str) -> None:
            # Many chat templates require the user and the assistant to alternate.
            if content and messages[-1]["role"] == role:
                messages[-1]["content"] += f"\n\n{content}"
            elif content:
                messages.append({"role": role, "content": content})

        for message in view.messages:
            if native and message.speaker == "model" and message.tool_results:
                thinking = self.client.thinking_of(message.tool_results[0].call.reply_key)
                results = message.tool_results
                answered = [(r.call, _result_text(r, prompts, native=True)) for r in results]
                messages += native_messages(message.words, answered, thinking)
                continue
            add("user" if message.speaker == "user" else "assistant", message.words)
            for result in message.tool_results:
                if message.speaker == "model":
                    call = {"tool": result.call.name, "arguments": result.call.arguments}
                    add("assistant", json.dumps(call, ensure_ascii=False))
                add("user", _result_text(result, prompts, native=False))
        add("user", instruction)
        return messages

    def _show_text(self, text: str) -> None:
        if self.on_text:
            self.on_text(displayable_text(text))


def _parse(call: Json) -> ChatDecision:
    try:
        return read_reply(call)
    except ValueError as error:
        raise _UnreadableReply(error) from None


def _ends_with_tool_result(view: ChatView) -> bool:
    return bool(view.messages and view.messages[-1].tool_results)


def _repeats_last_calls(calls: Sequence[ToolCall], messages: Sequence[ChatMessage]) -> bool:
    results = messages[-1].tool_results if messages else ()
    done = [(r.call.name, r.call.arguments) for r in results if r.status == "done"]
    return done == [(call.name, call.arguments or {}) for call in calls]


def _tools_were_dropped(call: Json, dialogue: Dialogue) -> bool:
    """Return whether the input tokens are enough for the messages but too few for the tools too.

    llama.cpp silently drops the tools if the model's chat template has no place for them.
    """
    message_chars, tool_chars = len(call["prompt"]), len(json.dumps(dialogue.tools))
    max_chars_read = (call["input_tokens"] or 0) * _MAX_CHARS_PER_TOKEN
    return message_chars <= max_chars_read < message_chars + tool_chars / 2


def _result_text(result: ToolResult, prompts: PromptSet, *, native: bool) -> str:
    return prompts.render(
        "chat_result", tool=result.call.name, status=result.status, text=result.text, native=native
    )


def _response_format(name: str, schema: Json) -> Json:
    # Not strict, because a strict schema would make the model fill in every optional field.
    return {"type": "json_schema", "json_schema": {"name": name, "schema": schema}}


def tool_definition(tool: ToolSpec) -> Json:
    """Return a tool's definition in OpenAI's format."""
    function = {
        "name": tool.name,
        "description": tool.description,
        "parameters": arguments_schema(tool.arguments),
    }
    return {"type": "function", "function": function}


@lru_cache(maxsize=256)
def arguments_schema(arguments: type[BaseModel]) -> Json:
    """Return a JSON schema without references, bounds or nulls. It is cached: do not modify it."""
    schema = arguments.model_json_schema()
    simple = _simplify(schema, schema.get("$defs", {}))
    simple.pop("description", None)
    return simple


def _simplify(node: Any, definitions: Json) -> Json:
    if not isinstance(node, dict):
        return {}
    if "$ref" in node:
        node = definitions[node["$ref"].rsplit("/", 1)[1]] | node
    simple = {key: value for key, value in node.items() if key in _SCHEMA_KEYWORDS}
    if "const" in node:
        simple["enum"] = [node["const"]]
    if "items" in node:
        simple["items"] = _simplify(node["items"], definitions)
    options = [_simplify(o, definitions) for o in node.get("anyOf", ()) if o.get("type") != "null"]
    if options:
        simple = (options[0] if len(options) == 1 else {"anyOf": options}) | simple
    if "properties" in node:
        fields = node["properties"]
        simple["properties"] = {name: _simplify(f, definitions) for name, f in fields.items()}
        simple["additionalProperties"] = False
    elif node.get("type") == "object":
        values = _simplify(node.get("additionalProperties"), definitions)
        simple["additionalProperties"] = values or True
    return simple
