"""Asks a graph that takes chat messages, such as one from `create_agent`, to make an agent's move.

It is sent the prompt that a model in its seat would get. A model writes its reply, so an unusable
one is treated as a model's: the graph is told why and asked again. So is a graph that a tool's
error has ended, which is how the agent comes to see that error.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NotRequired, Required, get_args, get_origin

from pydantic import BaseModel

from simwright.agents.models.client import UnusableReply, full_prompt
from simwright.agents.models.structured_output import extract
from simwright.agents.worlds.own_agent import CallRecorder, forget_checkpoints
from simwright.agents.worlds.tool_use import TOOL_PROMPT, as_journalled, call_for_prompt
from simwright.core.contract import Json, Records
from simwright.core.model_settings import ModelSettings
from simwright.prompts.loader import PromptSet

# The journal's name for how one attempt at a move ended.
_ATTEMPT = "agent attempt"


def takes_messages(player: Any) -> bool:
    """Return whether a player is a graph whose state has a list of `messages`."""
    channels = getattr(player, "channels", None)
    kind = (
        channels["messages"].ValueType
        if isinstance(channels, dict) and "messages" in channels
        else None
    )
    while get_origin(kind) in (Annotated, Required, NotRequired):
        kind = get_args(kind)[0]
    kind = get_origin(kind) or kind
    return isinstance(kind, type) and issubclass(kind, Sequence)


@dataclass(frozen=True)
class ChatMove:
    """One move of such a graph. `check` raises `ValueError` for a reply that is not allowed."""

    question: str
    schema: type[BaseModel]
    check: Callable[[Json], object]
    prompts: PromptSet
    settings: ModelSettings
    recorder: CallRecorder

    def ask(self, invoke: Callable[[Json, str], Any], records: Records, key: str) -> Json:
        """Return the reply's fields, or raise `UnusableReply`.

        `invoke(input, key)` runs the graph, with its checkpoints under that key.
        """
        failures = 0
        outcome: Json = {"text": "", "fault": ""}
        for attempt_key in (f"{key}/attempt/{number}" for number in itertools.count()):
            if (stored := records.get(_ATTEMPT, attempt_key)) is None:
                stored = as_journalled(self._attempt(invoke, attempt_key, outcome))
                records.put(_ATTEMPT, attempt_key, stored)
            forget_checkpoints(records, attempt_key)
            if "reply" in (outcome := stored):
                break
            # The move's cap on calls of tools also bounds the attempts that a tool's error ends.
            if (failures := failures + bool(outcome["fault"])) > self.settings.repairs:
                raise UnusableReply.after(failures, outcome["fault"])
        return dict(outcome["reply"])

    def _attempt(self, invoke: Callable[[Json, str], Any], key: str, last: Json) -> Json:
        """Return the `reply`, or else its `text` and `fault`. Those are empty if a tool raised."""
        from langchain_core.messages import HumanMessage

        question, recorder = self.question, self.recorder
        if calls := [call_for_prompt(c, self.settings.context_chars) for c in recorder.tool_calls]:
            fields = {"names": [], "tools": [], "calls": calls, "left": recorder.tool_calls_left}
            question = self.prompts.render(TOOL_PROMPT, question=question, **fields)
        prompt = full_prompt(question, self.schema, self.prompts, last["text"], last["fault"])
        try:
            state = invoke({"messages": [HumanMessage(prompt)]}, key)
        except Exception as error:
            if not recorder.came_from_tool(error):
                raise
            return {"text": "", "fault": ""}
        text = _last_text(state)
        try:
            reply = self._structured(state) or extract(text, self.schema).model_dump(by_alias=True)
            self.check(reply)
        except ValueError as error:
            return {"text": text, "fault": str(error)}
        return {"reply": reply}

    def _structured(self, state: Mapping[str, Any]) -> Json | None:
        """Return the reply's fields from the graph's structured response, or else its state."""
        fields = self.schema.model_fields.items()
        names = {field.alias or name: field.is_required() for name, field in fields}
        response = as_journalled(state.get("structured_response"))
        for source in (response if isinstance(response, dict) else {}, state):
            if all(source.get(name) is not None for name, needed in names.items() if needed):
                return {name: source[name] for name in names if source.get(name) is not None}
        return None


def _last_text(state: Mapping[str, Any]) -> str:
    from langchain_core.messages import convert_to_messages

    last = convert_to_messages((state.get("messages") or [])[-1:])
    return str(last[0].text) if last and last[0].type != "human" else ""
