"""The base class of the offline methods, and the pairs of context and design that they must avoid.

A design that fails on its bad draws looks good on the rest, so it is avoided wherever it clearly
fails more often than another. A design that the simulator marks as impossible with a huge penalty
is avoided too, and kept out of a smooth model, which could not fit that jump.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence

import numpy as np

from simwright.core.arrays import Flags, Floats, Indices
from simwright.core.contract import Recommendation, Request, Result
from simwright.core.errors import SimulatorError
from simwright.tools.confirmation.failures import FALSE_ALARM, fails_more
from simwright.tools.contexts.domain import ContextDomain
from simwright.tools.contexts.kriging import KrigingParameters
from simwright.tools.contexts.neighbours import NeighbourParameters
from simwright.tools.contexts.observations import FAILURES_TO_GIVE_UP, PENALTY_JUMP, PairStatistics
from simwright.tools.contexts.policy import LearnedPolicy
from simwright.tools.contexts.task import PolicyTask, TrainingPlan, WeightedContexts
from simwright.tools.selection.methods import SampleSettings

# A round adds this share to what has been spent, so that the number of rounds is logarithmic.
ROUND_GROWTH = 0.04
# The driver takes a long streak of failures for an outage, so no more risky pairs come in a row.
_MAX_RISKY_IN_A_ROW = 20
# The log likelihood, in bits, that a split of the contexts by failure rate must gain. Chance seldom
# gives this much.
_MIN_SPLIT_BITS = 7
# The losses below a penalty must belong to at least this share of the pairs.
_MIN_SHARE_BELOW_PENALTY = 0.1


class PolicyLearner(ABC):
    """An `Optimizer` whose designs are pairs of an alternative and a training context.

    It runs the initial replications, and then rounds that `allocate` plans.
    """

    name: str
    # The settings of the online stage, if the policy is to decide by SAMPLE.
    sample: SampleSettings | None = None
    asynchronous = True

    def __init__(self, task: PolicyTask, plan: TrainingPlan, seed: int) -> None:
        self.task, self.domain = task, task.distribution.domain
        self.training = self._training_contexts(plan.contexts, seed)
        self.train_x = self.domain.encode(self.training.contexts)
        self.stats = PairStatistics(len(self.train_x), len(task.alternatives))
        self._initial = np.zeros(self.stats.counts.shape)
        self._initial[: plan.initial_contexts] = plan.initial_replications
        self._rows = {self.domain.key(c): row for row, c in enumerate(self.training.contexts)}
        self._rng = np.random.default_rng(seed)
        self._queue: deque[int] = deque()
        self._pending = self._risky_in_a_row = 0

    @abstractmethod
    def allocate(self, size: int) -> Floats:
        """Return the next round's replications [contexts, designs]: about `size`, or 0 to stop."""

    @abstractmethod
    def fit(
        self, train_x: Floats, stats: PairStatistics
    ) -> NeighbourParameters | KrigingParameters:
        """Fit the final metamodel."""

    def ask(self, limit: int) -> Sequence[Request]:
        """Return more of this round. The next one is planned once every result is in."""
        if not self._queue and not self._pending:
            self._queue.extend(self._plan_round())
        pairs = [self._queue.popleft() for _ in range(min(limit, len(self._queue)))]
        self._pending += len(pairs)
        designs, contexts = self.task.alternatives, self.training.contexts
        return [Request(designs[p % len(designs)] | contexts[p // len(designs)]) for p in pairs]

    def tell(self, results: Sequence[Result]) -> None:
        """Record the results in training contexts, and ignore any others."""
        self._pending = max(self._pending - len(results), 0)
        sign = -1 if self.task.maximize else 1
        for result in results:
            row = self._rows.get(self.domain.key(result.request.design))
            if row is not None and (design := self.task.index(result.request.design)) is not None:
                loss = sign * result.values[self.task.objective] if result.ok else None
                self.stats.add((row, design), loss)

    def recommend(self) -> Recommendation:
        """Return the best single design, were it to be used in every context."""
        return Recommendation(self.task.alternatives[self.policy().best_single()])

    def policy(self) -> LearnedPolicy:
        """Fit the policy. Raise `SimulatorError` if no replication is usable."""
        rows = self._rows_to_fit()
        self._mark_avoided(final=True)
        stats = self.stats.subset(rows)
        if not stats.usable.any():
            raise SimulatorError("No alternative worked often enough to learn from.")
        model = self.fit(self.train_x[rows], stats)
        # A context that is left out passes its weight to the nearest one that is not.
        distances = self.domain.squared_distances(self.train_x[~rows], self.train_x[rows])
        weights = self.training.weights[rows]
        np.add.at(weights, distances.argmin(1), self.training.weights[~rows])
        return LearnedPolicy(
            objective=self.task.objective,
            direction="maximize" if self.task.maximize else "minimize",
            method=self.name,
            deterministic=self.task.deterministic,
            discrete=self.training.complete and isinstance(model, NeighbourParameters),
            alternatives=list(self.task.alternatives),
            axes=list(self.domain.axes.values()),
            sites=[self.training.contexts[row] for row in np.flatnonzero(rows)],
            weights=weights.tolist(),
            counts=stats.counts.astype(int).tolist(),
            failing=np.argwhere(stats.excluded).tolist(),
            model=model,
            failure_value=self.task.failure_value,
            sample=self.sample,
        )

    def _training_contexts(self, count: int, seed: int) -> WeightedContexts:
        return self.task.distribution.space_filling(count, seed)

    def _rows_to_fit(self) -> Flags:
        return np.asarray(self.stats.tries.any(1))

    def _required(self) -> Floats:
        """Return the initial replications that are missing. A failed pair gets one at a time."""
        stats = self.stats
        missing = np.maximum(self._initial - stats.counts, 0) * ~stats.excluded
        return np.where(stats.failures > 0, np.minimum(missing, 1), missing)

    def _mark_avoided(self, *, final: bool) -> None:
        """Mark the pairs whose design clearly fails more than another does in such contexts.

        Until the `final` policy, a pair that has never failed itself goes on being simulated, which
        may show that its design fails only elsewhere.
        """
        unreliable = _unreliable_pairs(self.domain, self.train_x, self.stats)
        self.stats.avoided = unreliable if final else unreliable & (self.stats.failures > 0)

    def _plan_round(self) -> list[int]:
        """Return pairs by flat index, each once before any repeats, in case the budget ends."""
        self._mark_avoided(final=False)
        wanted = self._required()
        if not wanted.any() and self.stats.usable.any():
            size, batch = int(1 + ROUND_GROWTH * self.stats.counts.sum()), self.task.batch
            wanted = self.allocate(batch * math.ceil(size / batch))
        counts = wanted.astype(int).ravel()
        pairs = np.repeat(np.arange(len(counts)), counts)
        repeats = np.arange(len(pairs)) - np.repeat(counts.cumsum() - counts, counts)
        # Shuffled, so that one failing design or context does not look like an outage.
        return self._with_safe_pairs(pairs[np.argsort(repeats + self._rng.random(len(pairs)))])

    def _with_safe_pairs(self, pairs: Indices) -> list[int]:
        """Once anything has failed, break up long streaks of pairs that have never worked."""
        usable, planned = self.stats.usable.ravel(), []
        safe = np.flatnonzero(usable)
        risky = ~usable & (self.stats.failures.any() and usable.any())
        for pair in pairs.tolist():
            self._risky_in_a_row = self._risky_in_a_row + 1 if risky[pair] else 0
            if self._risky_in_a_row > _MAX_RISKY_IN_A_ROW:
                planned.append(int(self._rng.choice(safe)))
                self._risky_in_a_row = 0
            planned.append(pair)
        return planned


def _unreliable_pairs(domain: ContextDomain, train_x: Floats, stats: PairStatistics) -> Flags:
    """Mark where each design clearly fails more often than another, or than all others together.

    One context has too few replications to tell, so each design's contexts are grouped into regions
    of equal failure rate. Pairs that never worked are left out, as they are given up anyway.
    """
    worked, tries = stats.counts > 0, stats.tries
    failures, unreliable = stats.failures * worked, np.zeros(worked.shape, dtype=bool)
    for design in np.flatnonzero(failures.sum(0) >= FAILURES_TO_GIVE_UP):
        regions = _failure_regions(domain, train_x, failures[:, design], stats.counts[:, design])
        for region in np.unique(regions):
            inside = regions == region
            rivals = [np.delete(table[inside].sum(0), design) for table in (stats.failures, tries)]
            unreliable[inside, design] = fails_more(
                failures[inside, design].sum(),
                (tries * worked)[inside, design].sum(),
                *(np.append(counts, counts.sum()) for counts in rivals),
                level=FALSE_ALARM / worked.shape[1],
            ).any()
    # Where every other design has been given up, one that fails now and then is the best there is.
    return np.asarray(unreliable & worked & ~(unreliable | stats.given_up).all(1, keepdims=True))


def _failure_regions(
    domain: ContextDomain, train_x: Floats, failures: Floats, successes: Floats
) -> Indices:
    """Label each context with its leaf in a decision tree of one design's failures."""
    from sklearn.tree import DecisionTreeClassifier

    columns = [train_x[:, ~domain.nominal]]
    for values in train_x[:, domain.nominal].T:
        columns.append(values[:, None] == np.unique(values[failures > 0]))
    features, weights = np.hstack(columns), np.concatenate([failures, successes])
    tree = DecisionTreeClassifier(
        criterion="entropy", min_impurity_decrease=_MIN_SPLIT_BITS / weights.sum(), random_state=0
    )
    tree.fit(np.vstack([features, features]), np.repeat([True, False], len(train_x)), weights)
    return np.asarray(tree.apply(features))


def penalised_pairs(stats: PairStatistics) -> Flags:
    """Mark the pairs whose every loss lies above a jump far larger than the range below it."""
    seen = (stats.counts > 0) & ~stats.given_up
    order = np.argsort(stats.lowest[seen])
    lows, highs = stats.lowest[seen][order], np.maximum.accumulate(stats.highest[seen][order])
    ranges = highs[:-1] - lows[:1]
    jumps = (lows[1:] - highs[:-1] > PENALTY_JUMP * ranges) & (ranges > 1e-9 * np.abs(highs[:-1]))
    jumps[: max(int(_MIN_SHARE_BELOW_PENALTY * len(lows)), 2)] = False
    if not jumps.any():
        return np.zeros(seen.shape, dtype=bool)
    above = seen & (stats.lowest > highs[jumps.argmax()])
    # If every design is above the jump in some context and yet they differ, that is a costly
    # context and no penalty. Its designs must still be compared.
    costly = above.all(1) & (np.ptp(stats.means, axis=1) > 0)
    if costly.any():
        above &= (seen & ~above).any(1, keepdims=True)
    return np.asarray(above)
