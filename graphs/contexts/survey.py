"""A policy over the whole population of contexts, which its confirmation only samples.

A sample may miss every context in which two choices differ, or every rare event. Its values are
then all equal, and their interval would have no width. So it is widened by what was seen while
learning, and by what the policy predicts elsewhere.
"""

from collections import defaultdict

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.contexts_answer import Share
from simwright.core.estimate import Estimate
from simwright.core.seeds import generator
from simwright.graphs.run import Run
from simwright.runtime.contexts.kind import ContextsKind
from simwright.tools.confirmation.intervals import (
    allow_for_unseen,
    estimate_mean,
    estimate_rate,
    estimate_rate_gain,
    is_yes_or_no,
)
from simwright.tools.contexts.learned import Learned

Values = list[float | None]
# The place of an alternative that is used in every context, or None for the policy.
Chooser = int | None
_SURVEYED = 1000


class Survey:
    """The policy's predictions in many contexts, and the results from before `start`."""

    def __init__(self, run: Run, kind: ContextsKind, learned: Learned, start: int) -> None:
        self._learned, population = learned, kind.population
        if 0 < len(population.rows) <= _SURVEYED:
            contexts, self._weights = population.rows, population.weights
        else:
            contexts = population.draw(generator(run.spec.seed, "survey"), _SURVEYED)
            self._weights = np.full(_SURVEYED, 1 / _SURVEYED)
        self._prediction = learned.predict(learned.domain.encode(contexts))
        worked = [result for result in run.driver.own(end=start).values() if result.ok]
        self._yes_or_no = is_yes_or_no(result.values[learned.objective] for result in worked)
        seen = defaultdict(list)
        for result in worked:
            if not learned.deterministic:
                seen[kind.space.index(result.request.design)].append(
                    result.values[learned.objective]
                )
        self._repeats = list(seen.values())

    def shares(self) -> list[Share]:
        """How often the policy chooses each design, the commonest first."""
        designs = self._learned.alternatives
        totals = np.bincount(self._prediction.best, self._weights, len(designs))
        order = [place for place in np.argsort(-totals, kind="stable") if totals[place] > 0]
        return [Share(design=designs[i], share=round(totals[i], 12)) for i in order]

    def probability(self) -> float:
        """How often, by its own account, it chooses the best one."""
        return min(float(self._weights @ self._prediction.probability()), 1.0)

    def mean(self, values: Values, chooser: Chooser) -> Estimate | None:
        """The expected objective from the confirming `values`, unless too many failed."""
        if not (own := _estimate(values)):
            return None
        if self._is_rate(values):
            return estimate_rate([value for value in values if value is not None])
        predicted = (self._learned.sign * self._losses(chooser)).tolist()
        return allow_for_unseen(own, self._repeats or [predicted])

    def gain(self, ours: Values, theirs: Values, us: Chooser, them: Chooser) -> Estimate | None:
        """How much better `ours` are than `theirs`, which had the same contexts and seeds."""
        pairs, sign = zip(ours, theirs, strict=True), self._learned.sign
        gains = [sign * (b - a) + 0.0 for a, b in pairs if a is not None and b is not None]
        own = _estimate([*gains])
        if not own or (self._choices(us) == self._choices(them)).all():
            return own
        if self._is_rate([*ours, *theirs]):
            return estimate_rate_gain(gains)
        reach = max((max(seen) / 2 - min(seen) / 2 for seen in self._repeats), default=0.0)
        gaps = (self._losses(them) - self._losses(us)).tolist()
        return allow_for_unseen(own, [[*gaps, own.mean - reach, own.mean + reach]])

    def _is_rate(self, values: Values) -> bool:
        return self._yes_or_no and is_yes_or_no(value for value in values if value is not None)

    def _choices(self, chooser: Chooser) -> np.ndarray:
        """In the contexts that can occur."""
        best = self._prediction.best[self._weights > 0]
        return best if chooser is None else np.full_like(best, chooser)

    def _losses(self, chooser: Chooser) -> Floats:
        means = self._prediction.means[self._weights > 0]
        return np.asarray(means[np.arange(len(means)), self._choices(chooser)])


def _estimate(values: Values) -> Estimate | None:
    worked = [value for value in values if value is not None]
    return estimate_mean(worked) if len(worked) > 1 else None
