"""Puts a chat completion together, from server-sent events or from one JSON body.

The body says which it is, because servers ignore `stream` and mislabel what they send. Faults are
raised as LangChain raises them, so that the endpoint names both kinds of request's alike.
"""

import json
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from typing import Any

from simwright.agents.extraction import MAX_REPLY_CHARS
from simwright.core.contract import Json

# An event wraps a few characters in some hundreds.
_MAX_BODY_CHARS = 100 * MAX_REPLY_CHARS
_EVENT_STARTS = ("data:", "event:", "id:", "retry:", ":")


@dataclass
class Assembly:
    """A reply so far. Each of its `calls` has an `id`, a `name` and `arguments`, all as text."""

    text: str = ""
    finish_reason: object = None
    usage: Json = field(default_factory=dict)
    calls: list[dict[str, str]] = field(default_factory=list)
    answered: bool = False
    _open: dict[object, dict[str, str]] = field(default_factory=dict)

    def add(self, body: Any) -> None:
        """Take in an event, or a whole completion."""
        if not isinstance(body, dict):
            raise ValueError(repr(body)[:200])
        if error := body.get("error"):
            raise ValueError(error if isinstance(error, dict) else {"message": error})
        self.usage = body.get("usage") or self.usage
        for choice in (body.get("choices") or [])[:1]:
            self.answered = True
            self.finish_reason = choice.get("finish_reason") or self.finish_reason
            message = choice.get("delta") or choice.get("message") or {}
            self.text += _text_of(message.get("content") or message.get("refusal") or "")
            older = [message["function_call"]] if message.get("function_call") else []
            for place, part in enumerate(message.get("tool_calls") or older):
                self._add_call(part, part.get("index", place), whole=not choice.get("delta"))

    def _add_call(self, part: Json, index: object, whole: bool) -> None:
        function = part.get("function") or part
        given, name = str(part.get("id") or ""), str(function.get("name") or "")
        call = self._open.get(index)
        # Some servers number every call 0, so a name with a new id, or none, begins another.
        if whole or call is None or (name and call["name"] and _is_other(call, given)):
            call = self._open[index] = {"id": given, "name": "", "arguments": ""}
            self.calls.append(call)
        call["name"] = call["name"] or name
        if (arguments := function.get("arguments")) is not None:
            call["arguments"] += arguments if isinstance(arguments, str) else json.dumps(arguments)


async def assemble(pieces: AsyncIterator[str], heard: Callable[[str], None]) -> Assembly:
    """The reply in a response's text. `heard` is given its words so far, whenever they grow."""
    reply, held, size, streamed, done = Assembly(), "", 0, False, False

    def take(line: str) -> bool:
        data = line.removeprefix("data:").strip() if line.startswith("data:") else ""
        if data and data != "[DONE]":
            before = len(reply.text)
            reply.add(json.loads(data))
            if before < len(reply.text) <= MAX_REPLY_CHARS:
                heard(reply.text)
        return data == "[DONE]"

    async for piece in pieces:
        held, size = held + piece, size + len(piece)
        if size > _MAX_BODY_CHARS:
            raise ValueError(f"it is longer than {_MAX_BODY_CHARS:,} characters")
        if streamed := streamed or held.lstrip().startswith(_EVENT_STARTS):
            # Not splitlines, which also breaks at characters that JSON leaves unescaped.
            *lines, held = held.split("\n")
            for line in lines:
                done |= take(line)
    if not streamed:
        reply.add(json.loads(held) if held.lstrip().startswith("{") else held)
    elif not (take(held) or done or reply.finish_reason):
        raise ConnectionError("the reply broke off")
    if not reply.answered:
        raise IndexError("no choices")
    return reply


def _is_other(call: dict[str, str], given: str) -> bool:
    return given != call["id"] if given else call["arguments"].rstrip().endswith("}")


def _text_of(content: Any) -> str:
    if isinstance(content, str):
        return content
    return "".join(part if isinstance(part, str) else part.get("text") or "" for part in content)
