"""Holds all of a run's model calls to its caps, however many threads make them.

A call reserves the most that it could spend. If that does not fit beside the calls in flight, it
waits for them, so a run stops at a cap just where it would with one call at a time.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from simwright.agents.faults import Fault
from simwright.agents.halt import Halt
from simwright.core.contract import Json, Records
from simwright.core.errors import RunPaused
from simwright.core.model_settings import ModelSettings
from simwright.core.usage import MODEL_CALL, money

# On the low side, so that calls with no reported usage reach a cap early and not late.
CHARS_PER_TOKEN = 3


@dataclass(frozen=True)
class Charge:
    """What some calls have spent, or may spend."""

    calls: int = 0
    tokens: int = 0
    cost: float = 0.0

    def __add__(self, other: "Charge") -> "Charge":
        return Charge(self.calls + other.calls, self.tokens + other.tokens, self.cost + other.cost)


class Ledger:
    """Running totals. The journal is read once, before the first call that has to be paid for."""

    def __init__(self, caps: ModelSettings, records: Records, halt: Halt) -> None:
        self._caps, self._records, self._halt = caps, records, halt
        self._settled = halt.condition()
        self._opened = False
        self._spent = Charge()
        self._reserved: list[Charge] = []
        self._schemaless: set[str] = set()

    def open(self) -> None:
        """Add up the calls that are already in the journal."""
        with self._settled:
            if not self._opened:
                self._spent = Charge()
                for _, call in self._records.each(MODEL_CALL):
                    self._count(call)
                self._opened = True

    @contextmanager
    def reserve(self, most: Charge) -> Iterator[None]:
        """Room for one call, to be entered within. Raises `RunPaused` at a cap."""
        with self._settled:
            self._halt.check()
            self.open()
            while reason := self._refusal(self._committed(), most):
                if not self._reserved:
                    raise self._halt.declare(reason)
                self._settled.wait()
                self._halt.check()
            self._reserved.append(most)
        try:
            yield
        finally:
            with self._settled:
                self._reserved.remove(most)
                self._settled.notify_all()

    def enter(self, key: str, call: Json) -> None:
        """Journal a call, and count it."""
        with self._settled:
            self._count(call)
        try:
            self._records.put(MODEL_CALL, key, call)
        except RunPaused as error:
            # Whatever was paid for next could not be kept either.
            raise self._halt.declare(str(error)) from None

    def rejects_schemas(self, model: str) -> bool:
        """Whether the model has rejected a schema in this run."""
        return model in self._schemaless

    def _count(self, call: Json) -> None:
        read, written = tokens_of(call)
        cost = call.get("cost")
        if cost is None and call["model"] == self._caps.name:
            # The prices came with a resume, and the cap is on the whole run.
            cost = self._caps.cost(read, written)
        self._spent += Charge(1, read + written, cost or 0.0)
        if call["fault"] == Fault.SCHEMA_REJECTED:
            self._schemaless.add(call["model"])

    def _committed(self) -> Charge:
        held = self._reserved
        return self._spent + Charge(
            len(held), sum(most.tokens for most in held), sum(most.cost for most in held)
        )

    def _refusal(self, spent: Charge, most: Charge) -> str | None:
        caps, calls, tokens = self._caps, spent.calls, spent.tokens
        if calls >= caps.max_calls:
            return (
                f"The run has made {calls} model calls, and max_calls is {caps.max_calls}."
                f" To go on, run `simwright resume DIR --max-calls N` with N above {calls}."
            )
        if caps.max_tokens is not None and tokens >= caps.max_tokens:
            return (
                f"The run has used {tokens} tokens, and max_tokens is {caps.max_tokens}."
                f" To go on, run `simwright resume DIR --max-tokens N` with N above {tokens}."
            )
        if caps.max_cost is not None and spent.cost + most.cost > caps.max_cost:
            return (
                f"The run's model calls have cost {money(spent.cost)}, the next could cost "
                f"{money(most.cost)} with a reply of full length, and max_cost is "
                f"{caps.max_cost:g}. To go on, run `simwright resume DIR --max-cost N` with N "
                f"above {money(spent.cost + most.cost)}."
            )
        return None


def tokens_of(call: Json) -> tuple[int, int]:
    """A call's input and output tokens, judged from the text where the endpoint reported none."""
    if call["fault"]:
        return 0, 0
    read, written = (
        len(call[text]) // CHARS_PER_TOKEN if call[count] is None else call[count]
        for text, count in (("prompt", "input_tokens"), ("reply", "output_tokens"))
    )
    return read, written
