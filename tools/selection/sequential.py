"""Kim and Nelson's procedure as an optimiser. Stage r runs every survivor on stream r.

Workers that a stage cannot fill start on later stages. Those are still judged in order, so the pick
is the one that a single worker would make. A failed replication is tried again on a spare stream.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from simwright.core.arrays import Flags, Floats, Indices
from simwright.core.contract import Recommendation, Request, Result
from simwright.tools.selection.field import FAILURE_LEAD, Field
from simwright.tools.selection.kn import Screen

# Above any budget. The spare streams of stage r are r plus its multiples.
STAGES, MOST_TRIES = 2**24, 16
RETRY_AFTER = 8


class Sequential:
    """Stops asking when one alternative is left."""

    def __init__(
        self, field: Field, opening: int, confidence: float, tolerance: float, order: Indices
    ) -> None:
        size = len(field.designs)
        self.field, self._opening, self._terms = field, opening, (confidence, tolerance)
        self.alive: Flags = np.ones(size, dtype=bool)
        self.failing: Flags = np.zeros(size, dtype=bool)
        self._order, self._lead = order, np.zeros(size)
        self._screen: Screen | None = None
        self._entered = order
        self._losses: dict[int, Floats] = {}
        self._tries: dict[tuple[int, int], int] = {}
        self._queue: deque[tuple[int, int]] = deque()
        self._planned, self._left, self._missing = 0, size, size * opening

    @property
    def finished(self) -> bool:
        """Whether the procedure has come to its end."""
        return self._left <= 1

    @property
    def stage(self) -> int:
        """How many stages have been judged."""
        return self._screen.stage if self._screen else 0

    def ask(self, limit: int) -> Sequence[Request]:
        """The survivors' next replications."""
        asked: list[Request] = []
        while len(asked) < limit and not self.finished:
            if not self._queue:
                survivors = self._order[self.alive[self._order]].tolist()
                self._queue.extend((self._planned, index) for index in survivors)
                self._planned += 1
            stage, index = self._queue.popleft()
            if self.alive[index] and self._lacks(stage, index):
                stream = stage + STAGES * self._tries.get((stage, index), 0)
                asked.append(Request(self.field.designs[index], stream=stream))
        return asked

    def tell(self, results: Sequence[Result]) -> None:
        """Take in the results of its own streams, and judge each stage that is complete."""
        for result in results:
            stream, index = result.request.stream, self.field.index(result.request.design)
            if stream is None or stream >= STAGES * MOST_TRIES or index is None:
                continue
            stage = stream % STAGES
            if self.finished or not self.alive[index] or not self._lacks(stage, index):
                continue
            if result.ok:
                self._lead[index] -= 1
                self._row(stage)[index] = self.field.loss(result)
                self._missing -= stage < max(self._opening, self.stage + 1)
            else:
                self._fail(stage, index)
            while not self._missing and not self.finished:
                self._judge()

    def ranking(self) -> list[int]:
        """Those still in, best first by their means on common seeds."""
        means = np.full(len(self.alive), np.inf)
        if self._screen:
            means[self._entered] = self._screen.means[0]
        elif self._losses:
            table = np.array(list(self._losses.values()))
            counts = (~np.isnan(table)).sum(axis=0)
            np.divide(np.nansum(table, axis=0), counts, out=means, where=counts > 0)
        return [int(index) for index in means.argsort(kind="stable") if self.alive[index]]

    def recommend(self) -> Recommendation:
        """The leader of those still in."""
        return Recommendation(self.field.designs[next(iter(self.ranking()), 0)])

    def _lacks(self, stage: int, index: int) -> bool:
        row = self._losses.get(stage)
        return stage >= self.stage and (row is None or row[index] != row[index])

    def _row(self, stage: int) -> Floats:
        if stage not in self._losses:
            self._losses[stage] = np.full(len(self.alive), np.nan)
        return self._losses[stage]

    def _fail(self, stage: int, index: int) -> None:
        self._lead[index] += 1
        self._tries[stage, index] = tries = self._tries.get((stage, index), 0) + 1
        if self._lead[index] < FAILURE_LEAD and tries < MOST_TRIES:
            if stage < self._planned:
                # After a few other rows, as the driver stops at a long streak of failures.
                self._queue.insert(RETRY_AFTER, (stage, index))
            return
        self.alive[index], self.failing[index] = False, True
        if self._screen:
            self._screen.alive[0] = self.alive[self._entered]
        self._count()

    def _judge(self) -> None:
        if self._screen:
            self._screen.add(self._losses.pop(self.stage)[None, self._entered])
        else:
            self._entered = np.flatnonzero(self.alive)
            first = np.column_stack([self._losses.pop(stage) for stage in range(self._opening)])
            self._screen = Screen(first[None, self._entered], *self._terms)
        self.alive[self._entered] = self._screen.alive[0]
        self._count()

    def _count(self) -> None:
        stages = range(self.stage, max(self._opening, self.stage + 1))
        self._left = int(self.alive.sum())
        self._missing = sum(int(np.isnan(self._row(stage)[self.alive]).sum()) for stage in stages)
