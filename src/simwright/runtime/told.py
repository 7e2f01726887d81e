"""A driver for results that the user supplies, late and in any order.

What an optimiser proposes depends on what it had been told by then. So each ask is journalled
with the results that had come in, and another process replays the same order.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from simwright.core.contract import Optimizer, Request
from simwright.core.errors import InputError
from simwright.runtime.driver import Driver, Turn
from simwright.runtime.journal import Evaluation
from simwright.runtime.progress import Progress
from simwright.runtime.record import RunRecord


class Waiting(Exception):
    """The run can go no further until it is asked or told something."""


class ToldDriver(Driver):
    """Hands out up to `wanted` replications into `given`, and then raises `Waiting`."""

    def __init__(self, record: RunRecord, progress: Progress) -> None:
        super().__init__(record, progress)
        self.wanted = 0
        self.given: list[Evaluation] = []
        self._out: dict[int, tuple[Request, Evaluation]] = {}
        self._heard: list[int] = []

    def _run(self, turn: Turn, optimizer: Optimizer, until: int) -> None:
        while True:
            key = f"{self._record.leg.index}/{turn.key}/{self.position}"
            past = self._journal.get("ask", key) if self.position < until else None
            arrived = [p for p in self._out if self.rows[p].status != "pending"]
            arrived = [p for p in past["heard"] if p in self._out] if past else arrived
            self._tell(optimizer, [self._out.pop(position) for position in arrived])
            self._heard += arrived
            if self.position >= until and not self._out:
                return
            replaying = past or self.position in self.rows
            limit = past["limit"] if past else 1 if replaying else self.wanted
            limit = min(limit, until - self.position)
            if not limit:
                raise Waiting
            asked = self._ask(turn, optimizer, limit)
            if not asked:
                if self._out:
                    raise Waiting
                return
            self._out |= {row.position: (request, row) for request, row in asked}
            if not replaying:
                self._hand_out(key, limit, [row for _, row in asked])
            self._heard = []

    def _hand_out(self, key: str, limit: int, rows: list[Evaluation]) -> None:
        with self._journal.together():
            self._journal.put("ask", key, {"heard": self._heard, "limit": limit})
            for row in rows:
                self._journal.keep(row)
        self.rows |= {row.position: row for row in rows}
        self.given += rows
        self.wanted -= len(rows)


def settle(record: RunRecord, outcomes: Mapping[int, dict[str, float] | str]) -> int:
    """Keep each replication's outputs or failure, all or none. Returns how many were new.

    Telling the same again changes nothing, so one sheet can be filled in over days.
    """
    rows = []
    for number, outcome in outcomes.items():
        if (row := record.evaluations.get(number - 1)) is None:
            raise InputError(f"Replication {number} was never asked for. Check its number.")
        change: dict[str, Any] = {"status": "ok", "outputs": outcome}
        if isinstance(outcome, str):
            change = {"status": "failed", "error": outcome}
        if row.status == "pending":
            rows.append(replace(row, **change))
        elif row.status != change["status"] or not all(
            math.isclose(row.outputs[name], change["outputs"][name], rel_tol=1e-9)
            for name in record.problem.targets
            if row.status == "ok"
        ):
            raise InputError(
                f"Replication {number} was already told, as {row.error or row.outputs}, and the "
                "run may have acted on that. Leave it as it was."
            )
    with record.journal.together():
        for row in rows:
            record.journal.keep(row)
    record.evaluations.update({row.position: row for row in rows})
    return len(rows)
