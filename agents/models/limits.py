"""The limits that all of a run's threads share: the pause signal, rate limits and spending caps."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from simwright.agents.models.faults import Fault
from simwright.agents.models.tokens import TokenCounts, billed_tokens
from simwright.core.contract import Json, Records
from simwright.core.errors import RunPaused
from simwright.core.model_settings import DEFAULT_REPLY_TOKENS, ModelSettings
from simwright.core.usage import LOST_REQUEST, MODEL_CALL, TOOL_CALL, format_cost

# If a model may exceed the reply limit, expect its next reply to be this many times its longest.
REPLY_GROWTH = 2
# Such a call, or a model's first, runs beside others only if the caps have room for this many
# replies. With the default reply limit, that is about the longest that providers let models think.
CONCURRENT_MARGIN = 16


class CapReached(RunPaused):
    """The run has reached a cap that its owner set on model calls, tokens or cost."""


class PauseSignal:
    """Passes the first reason to pause to every waiting thread. Once set, no request starts."""

    def __init__(self) -> None:
        self._reason, self._error_type = "", RunPaused
        self._is_set = threading.Event()
        self._lock = threading.RLock()
        self._conditions: list[threading.Condition] = []

    def new_condition(self) -> threading.Condition:
        """Return a condition that `set` notifies. A thread that it wakes must call `check`."""
        with self._lock:
            self._conditions.append(condition := threading.Condition(self._lock))
        return condition

    def set(self, reason: str, error_type: type[RunPaused] = RunPaused) -> RunPaused:
        """Set the signal, and return the error to raise. An earlier reason takes precedence."""
        with self._lock:
            if not self._is_set.is_set():
                self._reason, self._error_type = reason, error_type
                self._is_set.set()
                for condition in self._conditions:
                    condition.notify_all()
            return self._error_type(self._reason)

    def clear(self) -> None:
        """Let requests start again."""
        self._is_set.clear()

    def check(self) -> None:
        """Raise `RunPaused` if the signal is set."""
        if self._is_set.is_set():
            raise self._error_type(self._reason)

    def sleep(self, seconds: float) -> None:
        """Sleep, but raise `RunPaused` as soon as the signal is set."""
        self._is_set.wait(min(seconds, threading.TIMEOUT_MAX))
        self.check()


class RateLimiter:
    """Limits how many requests are in flight at one address, and how often one starts.

    Starts are spaced evenly with no bursts, because a provider may enforce its limit per minute
    second by second. Every wait raises `RunPaused` if the run pauses.
    """

    def __init__(self, pause: PauseSignal, clock: Callable[[], float] = time.monotonic) -> None:
        self._pause, self._clock = pause, clock
        self._slot_freed = pause.new_condition()
        self._slots, self._slots_taken = math.inf, 0
        self._queue = threading.Lock()
        self._interval, self._next_start = 0.0, -math.inf

    def add_limits(self, settings: ModelSettings) -> None:
        """Apply a model's limits. If two models share the address, the stricter limit holds."""
        with self._slot_freed:
            self._slots = min(self._slots, settings.concurrency)
            if settings.requests_per_minute:
                self._interval = max(self._interval, 60 / settings.requests_per_minute)

    @contextmanager
    def slot(self) -> Iterator[None]:
        """Hold a slot for one call, retries included, so that a failing server gets less load."""
        with self._slot_freed:
            self._pause.check()
            while self._slots_taken >= self._slots:
                self._slot_freed.wait()
                self._pause.check()
            self._slots_taken += 1
        try:
            yield
        finally:
            with self._slot_freed:
                self._slots_taken -= 1
                self._slot_freed.notify()

    def wait_to_start(self) -> None:
        """Wait until the next request may start."""
        with self._queue:
            self._pause.check()
            while (remaining := self._next_start - self._clock()) > 0:
                self._pause.sleep(remaining)
            self.delay(self._interval)

    def delay(self, seconds: float) -> None:
        """Let no request start for `seconds`."""
        with self._slot_freed:
            self._next_start = max(self._next_start, self._clock() + seconds)


@dataclass(frozen=True)
class _Charge:
    """What some calls have spent, or may spend."""

    calls: int = 0
    tokens: int = 0
    cost: float = 0.0

    def __add__(self, other: "_Charge") -> "_Charge":
        return _Charge(self.calls + other.calls, self.tokens + other.tokens, self.cost + other.cost)


class SpendingTracker:
    """Journals a run's model calls, and holds them to the caps on calls, tokens and cost.

    Each request reserves the most that it could spend. If that does not fit beside the requests in
    flight, it waits for them, so a run stops at a cap exactly where it would with one thread.

    A call of an agent's tool counts as one call, with no tokens.

    Some models think beyond the reply limit, and some servers ignore that limit. What such a model
    could spend is estimated from its longest reply, and near a cap it gets one request at a time.
    """

    def __init__(self, caps: ModelSettings, records: Records, pause: PauseSignal) -> None:
        self._caps, self._records, self._pause = caps, records, pause
        self._released = pause.new_condition()
        self._loaded = False
        self._spent, self._tool_calls = _Charge(), 0
        self._reserved: list[_Charge] = []
        self._longest_reply: dict[str, int] = {}
        self._raised_limits: dict[str, int] = {}
        self._models_with_extra_thinking: set[str] = set()
        self._models_rejecting_schemas: set[str] = set()

    def load(self) -> None:
        """Add up the calls that are already in the journal. Only the first use reads it."""
        with self._released:
            if not self._loaded:
                self._tool_calls = sum(1 for _ in self._records.each(TOOL_CALL))
                self._spent = _Charge(self._tool_calls)
                for _, call in self._records.each(MODEL_CALL):
                    self._count_call(call)
                for _, failure in self._records.each(LOST_REQUEST):
                    self._count_failure(failure)
                self._loaded = True

    @contextmanager
    def reserve(
        self, settings: ModelSettings, input_tokens: int, reply_limit: int
    ) -> Iterator[None]:
        """Reserve room for one request, to be recorded in the block. Raise `RunPaused` at a cap."""
        with self._released:
            self._pause.check()
            self.load()
            while True:
                alone, concurrent = self._reservations(settings, input_tokens, reply_limit)
                if not self._reserved:
                    if message := self._exceeded_cap(self._spent, alone):
                        raise self._pause.set(message, CapReached)
                    break
                if not self._exceeded_cap(sum(self._reserved, self._spent), concurrent):
                    break
                self._released.wait()
                self._pause.check()
            self._reserved.append(concurrent)
        try:
            yield
        finally:
            with self._released:
                self._reserved.remove(concurrent)
                self._released.notify_all()

    def admit(self, input_tokens: int | None) -> None:
        """Count a call that other code will make: a model's, or with no tokens a tool's.

        Raise `RunPaused` at a cap. No room stays reserved, since such a call may make others.
        """
        request = _Charge(1)
        if input_tokens is not None:
            request, _ = self._reservations(self._caps, input_tokens, self._caps.first_reply_limit)
        with self._released:
            self._pause.check()
            self.load()
            while message := self._exceeded_cap(sum(self._reserved, self._spent), request):
                if not self._reserved:
                    raise self._pause.set(message, CapReached)
                self._released.wait()
                self._pause.check()
            self._spent += _Charge(1)
            self._tool_calls += input_tokens is None

    def record_call(self, key: str, call: Json, *, admitted: bool = False) -> None:
        """Count a call and write it to the journal. One that was `admitted` adds only its use."""
        with self._released:
            self._count_call(call)
            self._spent += _Charge(-admitted)
        self._write(MODEL_CALL, key, call)

    def record_failure(self, key: str, settings: ModelSettings, billed: TokenCounts) -> None:
        """Count and journal the tokens, if any, that were billed for a failed request."""
        input_tokens, output_tokens = billed.input or 0, billed.output or 0
        if not input_tokens + output_tokens:
            return
        failure = {
            "input_tokens": input_tokens,
            "output_tokens": output_tokens,
            "cost": settings.cost(input_tokens, output_tokens),
        }
        with self._released:
            self._count_failure(failure)
        keys = (f"{key}/{number}" for number in itertools.count())
        unused_key = next(key for key in keys if self._records.get(LOST_REQUEST, key) is None)
        self._write(LOST_REQUEST, unused_key, failure)

    def reply_limit(self, settings: ModelSettings) -> int:
        """Return the model's `reply_tokens`, or else the default as far as it has been raised."""
        self.load()
        return settings.reply_tokens or self._raised_limits.get(settings.name, DEFAULT_REPLY_TOKENS)

    def rejects_schemas(self, model: str) -> bool:
        """Return whether the model has rejected a `response_format` in this run."""
        return model in self._models_rejecting_schemas

    def _write(self, kind: str, key: str, record: Json) -> None:
        try:
            self._records.put(kind, key, record)
        except RunPaused as error:
            # Stop the other threads too, since what they paid for could not be stored either.
            raise self._pause.set(str(error)) from None

    def _reservations(
        self, settings: ModelSettings, input_tokens: int, reply_limit: int
    ) -> tuple[_Charge, _Charge]:
        """Return the room that a request needs if it runs alone, and if it runs beside others."""
        output_tokens, margin = reply_limit, CONCURRENT_MARGIN
        if (longest := self._longest_reply.get(settings.name)) is not None:
            if longest > output_tokens or settings.name in self._models_with_extra_thinking:
                output_tokens = max(output_tokens, REPLY_GROWTH * longest)
            else:
                margin = 1
        alone, concurrent = (
            _Charge(1, input_tokens + tokens, settings.cost(input_tokens, tokens) or 0.0)
            for tokens in (output_tokens, margin * output_tokens)
        )
        return alone, concurrent

    def _count_failure(self, failure: Json) -> None:
        tokens = failure["input_tokens"] + failure["output_tokens"]
        self._spent += _Charge(0, tokens, failure["cost"] or 0.0)

    def _count_call(self, call: Json) -> None:
        input_tokens, output_tokens = billed_tokens(call)
        model, cost = call["model"], call.get("cost")
        if cost is None and model == self._caps.name:
            # The prices were added at a resume, and the cap applies to the whole run.
            cost = self._caps.cost(input_tokens, output_tokens)
        self._spent += _Charge(1, input_tokens + output_tokens, cost or 0.0)
        if not call["fault"]:
            self._longest_reply[model] = max(self._longest_reply.get(model, 0), output_tokens)
        if raised := call.get("raised_limit"):
            self._raised_limits[model] = max(self._raised_limits.get(model, 0), raised)
        if call.get("extra_thinking_tokens"):
            self._models_with_extra_thinking.add(model)
        if call["fault"] == Fault.SCHEMA_REJECTED:
            self._models_rejecting_schemas.add(model)

    def _exceeded_cap(self, spent: _Charge, request: _Charge) -> str | None:
        """Return the message for the first cap that `request` could exceed, if there is one."""
        caps, calls, total = self._caps, spent.calls, spent + request
        if calls >= caps.max_calls:
            tools = f" and {self._tool_calls} tool calls" if self._tool_calls else ""
            return (
                f"The run has made {calls - self._tool_calls} model calls{tools}, and max_calls is "
                f"{caps.max_calls}."
                f" To go on, run `simwright resume DIR --max-calls N` with N above {calls}."
            )
        if caps.max_tokens is not None and total.tokens > caps.max_tokens:
            return (
                f"The run has used {spent.tokens} tokens, the next call could use {request.tokens} "
                f"with a reply of full length, and max_tokens is {caps.max_tokens}. To go on, run "
                f"`simwright resume DIR --max-tokens N` with N above {total.tokens}."
            )
        if caps.max_cost is not None and total.cost > caps.max_cost:
            return (
                f"The run's model calls have cost {format_cost(spent.cost)}, the next could cost "
                f"{format_cost(request.cost)} with a reply of full length, and max_cost is "
                f"{caps.max_cost:g}. To go on, run `simwright resume DIR --max-cost N` with N "
                f"above {format_cost(total.cost)}."
            )
        return None
