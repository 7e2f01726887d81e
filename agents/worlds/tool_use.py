"""Lets an agent call its role's tools during one move, and asks a model that may do so.

Each call is looked up in the journal by its place in the move, so a resume or a replay gets the
same results without running a tool again. A model is offered the tools natively. If its server
rejects them, they are listed in the prompt, and a call is written as JSON.
"""

import itertools
import json
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from types import MappingProxyType
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import to_jsonable_python

from simwright.agents.models.call_meter import CallMeter
from simwright.agents.models.client import ModelClient, full_prompt
from simwright.agents.models.structured_output import Reply, explain_validation_error, extract
from simwright.agents.models.tool_calls import ChatDecision, ToolCall, native_messages, read_reply
from simwright.agents.models.transport import Dialogue
from simwright.core.agent_tool import AgentTool
from simwright.core.contract import CallContext, Json
from simwright.core.errors import RunPaused, suggest
from simwright.core.redaction import redact
from simwright.core.scene import View
from simwright.core.seeds import generator, subcontext
from simwright.core.usage import TOOL_CALL
from simwright.core.wording import counted
from simwright.core.world import AgentRole
from simwright.prompts.formatting import shortened

TOOL_PROMPT = "tool_use"
# A result is journalled whole, so a longer one is an error that the agent sees.
MAX_RESULT_CHARS = 200_000
# The transcript repeats this much of a call's arguments, and of its result or error.
MAX_SHOWN_CHARS = 2000


class ToolUse:
    """The tools of one agent in one move. Without a `meter`, nothing is journalled or capped."""

    def __init__(
        self, name: str, role: AgentRole, view: View, context: CallContext, meter: CallMeter | None
    ) -> None:
        self.tools, self._limit = role.tools_by_name, role.max_tool_calls
        self._role, self._view, self._context, self._meter = name, view, context, meter
        self._made: list[Json] = []
        self._pause: RunPaused | None = None

    @property
    def left(self) -> int:
        """How many more calls the agent may make in this move."""
        return self._limit - len(self._made) if self.tools else 0

    @property
    def calls(self) -> tuple[Json, ...]:
        """The calls so far, for the transcript. This raises any pause that a rule has caught."""
        if self._pause:
            raise self._pause
        return tuple(map(shown_call, self._made))

    def offered_in(self, view: View) -> View:
        """Return the view with the tools as functions, which is how a rule calls them."""
        if not self.tools:
            return view
        functions = {name: partial(self._call_for_rule, name) for name in self.tools}
        return replace(view, tools=MappingProxyType(functions))

    def call(self, request: ToolCall) -> Json:
        """Return the record of a call, which has a `result` or else an `error`."""
        context, meter = subcontext(self._context, "tool", len(self._made)), self._meter
        record = {"role": self._role, "tool": request.name, "arguments": request.arguments or {}}
        record = as_journalled(record)
        stored = meter.records.get(TOOL_CALL, context.key) if meter else None
        if stored and all(stored[key] == value for key, value in record.items()):
            record = stored
        else:
            if meter:
                meter.admit(context.key)
            started = time.monotonic()
            record |= self._outcome(request, context) | {"seconds": time.monotonic() - started}
            if meter:
                meter.record_tool_call(context.key, record)
        self._made.append(record)
        return record

    def _outcome(self, request: ToolCall, context: CallContext) -> Json:
        if request.name not in self.tools:
            return {"error": f"There is no such tool. {suggest(request.name, self.tools)}"}
        if request.fault:
            return {"error": f"The arguments cannot be used: {request.fault}"}
        supplied = {"view": self._view, "scene": self._view._scene, "rng": generator(context.seed)}
        try:
            return tool_result(self.tools[request.name].call(request.arguments or {}, supplied))
        except RunPaused:
            raise
        except (Exception, SystemExit) as error:  # noqa: BLE001 - it is the user's code
            return tool_error(error)

    def _call_for_rule(self, name: str, /, **arguments: Any) -> Any:
        if not self.left:
            limit = counted(self._limit, "tool call")
            raise RuntimeError(f"{self._view.name} has made {limit}, which is its max_tool_calls")
        try:
            record = self.call(ToolCall(name, arguments))
        except RunPaused as pause:
            self._pause = pause
            raise
        if "error" in record:
            raise RuntimeError(f"the tool {name} failed. {record['error']}")
        return record["result"]


def as_journalled(value: Any) -> Any:
    """Return a value as the journal will give it back: as JSON, and without any key."""
    plain = to_jsonable_python(value, inf_nan_mode="null", bytes_mode="base64", fallback=_as_plain)
    text = json.dumps(plain)
    return json.loads(redact(text, vocabulary=text))


def _as_plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    return value.tolist() if hasattr(value, "tolist") else str(value)


def tool_result(returned: Any) -> Json:
    """Return the part of a call's record that says what the tool returned."""
    if (size := len(_as_text(result := as_journalled(returned)))) > MAX_RESULT_CHARS:
        return {"error": f"The result has {size:,} characters. The limit is {MAX_RESULT_CHARS:,}."}
    return {"result": result}


def tool_error(error: BaseException) -> Json:
    """Return the part of a call's record that says what the tool raised."""
    text = f"{type(error).__name__}: {error}"
    if isinstance(error, ValidationError):
        text = f"The arguments cannot be used: {explain_validation_error(error)}"
    return {"error": shortened(redact(text), MAX_SHOWN_CHARS)}


def shown_call(record: Json) -> Json:
    """Return a call as a move's record has it. A long part becomes text with its middle cut."""
    parts = {key: record[key] for key in ("tool", "arguments", "result", "error") if key in record}
    texts = {key: _as_text(part) for key, part in parts.items()}
    long = {key: text for key, text in texts.items() if len(text) > MAX_SHOWN_CHARS}
    return parts | {key: shortened(text, MAX_SHOWN_CHARS) for key, text in long.items()}


def call_for_prompt(record: Json, max_chars: int) -> Json:
    """Return a call's `tool`, `arguments` and `outcome` as the text that a model is shown."""
    outcome = {key: record[key] for key in ("result", "error") if key in record}
    parts = {"tool": record["tool"], "arguments": record["arguments"], "outcome": outcome}
    return {name: shortened(_as_text(part), max_chars) for name, part in parts.items()}


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def ask_agent(
    client: ModelClient,
    prompt: str,
    schema: type[Reply],
    context: CallContext,
    tools: ToolUse,
    *,
    role: str,
    check: Callable[[Reply], None] | None = None,
) -> Reply:
    """Return a model agent's reply as `ModelClient.ask` does, after any calls of its tools.

    Once its calls are used up, or a reply is neither a call nor an answer, the model is asked for
    the answer alone, with the results that it has.
    """
    if not tools.left:
        return client.ask(prompt, schema, context, role=role, check=check)
    dialogue = _ToolDialogue(client, prompt, schema, tools)
    for step in itertools.takewhile(lambda _: tools.left, itertools.count()):
        reply = dialogue.next_reply(subcontext(context, "step", step), role)
        try:
            if not reply.get("tool_calls") and reply["finish_reason"] != "length":
                answer = extract(reply["reply"], schema)
                if check:
                    check(answer)
                return answer
        except ValueError:
            pass  # It may be a call that is written as JSON.
        try:
            decision = read_reply(reply)
        except ValueError:
            break
        if not decision.calls:
            break
        dialogue.make_calls(decision)
    return client.ask(dialogue.last_question(), schema, context, role=role, check=check)


class _ToolDialogue:
    """A move's question and its calls so far, as native messages and as one prompt."""

    def __init__(
        self, client: ModelClient, prompt: str, schema: type[BaseModel], tools: ToolUse
    ) -> None:
        self._client, self._prompt, self._tools = client, prompt, tools
        self._question = full_prompt(prompt, schema, client.prompts)
        self._definitions = [_definition(tool) for tool in tools.tools.values()]
        self._calls: list[Json] = []
        self._messages = [self._message(listed=())]

    def next_reply(self, context: CallContext, role: str) -> Json:
        """Return the journalled call in which the model answers, or asks for tools."""
        client, as_text, reply = self._client, subcontext(context, "text"), None
        # A replay has no model to say that it cannot call tools, so the journal decides.
        if client.settings.send_tools and not client.has_answered(as_text):
            dialogue = Dialogue(self._messages, self._definitions)
            reply = client.converse(dialogue, subcontext(context, "native"), role=role)
        if reply is None:
            listed = [definition["function"] for definition in self._definitions]
            reply = client.converse(Dialogue([self._message(listed)]), as_text, role=role)
        assert reply is not None, "only a dialogue with tools can go unanswered"
        return reply

    def make_calls(self, decision: ChatDecision) -> None:
        """Make as many of the calls as the move has left, and add them with their results."""
        answered = []
        for request in decision.calls[: self._tools.left]:
            call = call_for_prompt(self._tools.call(request), self._client.settings.context_chars)
            self._calls.append(call)
            request = replace(request, id=request.id or f"call_{len(self._calls)}")
            answered.append((request, call["outcome"]))
        thinking = self._client.thinking_of(decision.calls[0].reply_key)
        self._messages = [*self._messages, *native_messages(decision.words, answered, thinking)]

    def last_question(self) -> str:
        """Return the question with the results so far, and no offer of more calls."""
        return self._render(self._prompt, left=0, listed=())

    def _message(self, listed: Sequence[Json]) -> Json:
        text = self._render(self._question, self._tools.left, listed)
        return {"role": "user", "content": redact(text, vocabulary=text)}

    def _render(self, question: str, left: int, listed: Sequence[Json]) -> str:
        return self._client.prompts.render(
            TOOL_PROMPT,
            question=question,
            names=[*self._tools.tools],
            left=left,
            tools=[_as_text(tool) for tool in listed],
            calls=self._calls,
        )


@lru_cache(maxsize=256)
def _definition(tool: AgentTool) -> Json:
    """Return a tool's definition in OpenAI's format. It is cached, so do not modify it."""
    from langchain_core.utils.function_calling import convert_to_openai_tool

    return convert_to_openai_tool(tool.signature)
