"""Journals the calls that the dispatcher does not send, and holds them to the same caps.

These are the calls of agents' tools, and the model calls that a user's own agent makes.
"""

from collections.abc import Callable

from simwright.agents.models.limits import PauseSignal, SpendingTracker
from simwright.agents.models.tokens import billed_tokens
from simwright.core.contract import Json, Records
from simwright.core.errors import RunPaused
from simwright.core.model_settings import ModelSettings
from simwright.core.usage import MODEL_CALL, TOOL_CALL

# What a listener is told of a call. The prompt and the reply stay in the journal.
_EVENT_FIELDS = ("role", "model", "input_tokens", "output_tokens", "cost", "seconds", "fault")

CallListener = Callable[[Json], None]


def call_event(key: str, call: Json) -> Json:
    """Return the event that tells a listener of a journalled model call."""
    return {"type": MODEL_CALL, "key": key, **{name: call.get(name) for name in _EVENT_FIELDS}}


class CallMeter:
    """Admits and records calls from any thread. With no `caps`, it admits every call.

    A run with models shares their `spending`. An `offline` meter admits nothing.
    """

    def __init__(
        self,
        records: Records,
        caps: ModelSettings | None = None,
        spending: SpendingTracker | None = None,
        *,
        offline: bool = False,
        on_call: CallListener | None = None,
    ) -> None:
        self.records, self.caps = records, caps
        self._offline, self._on_call = offline, on_call
        self._spending = spending or (caps and SpendingTracker(caps, records, PauseSignal()))

    def admit(self, key: str, input_tokens: int | None = None) -> None:
        """Count a call that is about to be made, or raise `RunPaused`. A tool has no tokens."""
        if self._offline:
            raise RunPaused(f"The journal holds no call at {key}, and a replay makes none.")
        if self._spending:
            self._spending.admit(input_tokens)

    def record_tool_call(self, key: str, call: Json) -> None:
        """Journal a tool's call that was admitted."""
        self.records.put(TOOL_CALL, key, call)

    def record_model_call(self, key: str, call: Json) -> None:
        """Journal a model's call that was admitted, with its cost at the study's prices."""
        if self.caps and (cost := self.caps.cost(*billed_tokens(call))) is not None:
            call = call | {"cost": cost}
        if self._spending:
            self._spending.record_call(key, call, admitted=True)
        else:
            self.records.put(MODEL_CALL, key, call)
        if self._on_call:
            self._on_call(call_event(key, call))
