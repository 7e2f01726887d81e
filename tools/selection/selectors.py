"""The two optimisers that run a selection: one for a fixed budget, and one for a guarantee.

The allocation rules and the screening see only replications that worked. These classes add what a
real simulator needs: ask and tell, results in any order, and failures. Unless the study prices its
failures, an alternative is set aside once it fails more often than not (`mostly_failing`), or
clearly more often than a rival (`less_reliable`).
"""

from array import array
from collections import Counter, deque
from collections.abc import Sequence

import numpy as np

from simwright.core.arrays import Flags, Floats, Indices
from simwright.core.contract import Recommendation, Request, Result
from simwright.tools.confirmation.failures import fails_more
from simwright.tools.selection.allocation import AllocationRule, EqualRule
from simwright.tools.selection.alternatives import Alternatives
from simwright.tools.selection.constrained import ConstrainedRule
from simwright.tools.selection.estimates import SampleStatistics
from simwright.tools.selection.screening import IndifferenceZone, SequentialScreening
from simwright.tools.selection.streams import MAX_SHARED_STREAMS, SharedStreams

# An alternative may be set aside once its failures outnumber its successes by this many. One that
# fails a fifth of the time gets there with a probability of 0.4%.
FAILURE_LEAD = 4

# The driver takes a long streak of failures for an outage, so no more retries come in a row.
MAX_RETRIES_IN_A_ROW = 20
# Failure rates are compared again when the replications have grown by this factor.
FAILURE_REVIEW_GROWTH = 1.03
# The level of that test. It is low since the test is repeated, and a false alarm may cost the best
# alternative. It is divided among the rivals, of which only so many run often enough to matter.
FAILURE_TEST_LEVEL, FAILURE_TEST_RIVALS = 0.005, 5
# The largest share of the replications that is spent on comparing failure rates.
FAILURE_CHECK_SHARE = 0.3


class FixedBudgetSelector:
    """Gives each alternative its initial replications, then follows an allocation rule.

    The rule says which alternatives share seeds. It would give few replications to a reliable one
    that seems to be behind, and so never show that the leader fails more. While the leader has
    failures, some replications therefore go to the best rival that may prove more reliable.
    """

    asynchronous = True
    # Whether the statistics keep each result's stream, so that estimates can be paired by seed.
    _keeps_streams = True

    def __init__(
        self,
        alternatives: Alternatives,
        rule: AllocationRule,
        initial_replications: int,
        rng: np.random.Generator,
    ) -> None:
        size, constraints = len(alternatives.designs), alternatives.problem.limits
        self.alternatives, self.samples = alternatives, SampleStatistics(1, size)
        self.failures, self.priced_failures = np.zeros(size), np.zeros(size)
        self.excesses = [SampleStatistics(1, size) for _ in constraints]
        strict = [constraint.sense == "<" for constraint in constraints]
        self.rule = ConstrainedRule(rule, self.excesses, strict) if constraints else rule
        # Tables are often sorted with the unworkable rows first, and a long streak of failures
        # would look like a broken simulator.
        self._order = rng.permutation(size)
        self._initial_replications = initial_replications
        self._queue: deque[int] = deque()
        self._streams = SharedStreams(size)
        self._initialised = self._any_failed = False
        self._failure_level = FAILURE_TEST_LEVEL / np.clip(size - 1, 1, FAILURE_TEST_RIVALS)
        self._less_reliable: Flags = np.zeros(size, dtype=bool)
        self._review_at, self._check_replications = 0.0, 0

    @property
    def mostly_failing(self) -> Flags:
        """The alternatives that mostly fail or, if all do, those that have never worked."""
        counts = self.samples.counts[0]
        if self.alternatives.problem.deterministic:
            failing: Flags = self.failures > counts
        else:
            failing = _mostly_failing(self.failures, counts)
        return failing & (counts == 0) if failing.all() else failing

    @property
    def less_reliable(self) -> Flags:
        """The others that clearly fail more often than a rival which seems feasible."""
        counts, failing = self.samples.counts[0], self.mostly_failing
        rivals = (counts > 0) & ~failing
        for excess in self.excesses:
            rivals &= excess.means[0] <= 0
        return _less_reliable(self.failures, counts, rivals, self._failure_level) & ~failing

    def ask(self, limit: int) -> Sequence[Request]:
        """Return the next replications. With no noise or no rival, only initial ones are run."""
        while len(self._queue) < limit and (planned := self._plan(limit - len(self._queue))):
            self._queue.extend(planned)
            np.add.at(self.samples.pending[0], planned, 1)
        designs, sharing, requests = self.alternatives.designs, self._sharing(), []
        for _ in range(min(limit, len(self._queue))):
            index = self._queue.popleft()
            shares = sharing is not None and sharing[0, index]
            stream = self._streams.take(index) if shares else None
            requests.append(Request(designs[index], stream=stream))
        return requests

    def tell(self, results: Sequence[Result]) -> None:
        """Record the results of listed alternatives, and ignore any others."""
        pending, alternatives = self.samples.pending[0], self.alternatives
        for result in results:
            if (index := alternatives.index(result.request.design)) is None:
                continue
            if pending[index]:
                pending[index] -= 1
            stream = self._streams.record(index, result.request.stream, ok=result.ok)
            stream = stream if self._keeps_streams else None
            if not result.ok:
                self.failures[index] += 1
                self._any_failed = True
                continue
            self.priced_failures[index] += result.priced
            self.samples.add(index, alternatives.loss(result), stream)
            if self.excesses:
                for excess, value in zip(self.excesses, alternatives.excesses(result), strict=True):
                    excess.add(index, value, stream)

    def refresh(self) -> None:
        """Bring the statistics up to date. Those of means always are."""

    def pick(self) -> int | None:
        """Exclude those that cannot win and return the best one's index, or None if none worked."""
        self.refresh()
        unseen = self.samples.counts[0] == 0
        if unseen.all():
            return None
        excluded = unseen | self.mostly_failing | self.less_reliable
        self._exclude(unseen if excluded.all() else excluded)
        return int(self.rule.pick(self.samples)[0])

    def recommend(self) -> Recommendation:
        """Return the best alternative so far, with its sample mean."""
        if (index := self.pick()) is None:
            return Recommendation(self.alternatives.designs[0])
        mean = self.alternatives.problem.sign * float(self.samples.means[0, index])
        return Recommendation(self.alternatives.designs[index], mean)

    def _sharing(self) -> Flags | None:
        return self.rule.sharing(self.samples)

    def _plan(self, wanted: int) -> list[int]:
        """Return the next alternatives to sample: initial ones, failure checks, or the rule's."""
        samples, rule = self.samples, self.rule
        # Once all are initialised, and until something fails, the rule alone decides.
        if not self._initialised or self._any_failed:
            tries = samples.total + self.failures.sum()
            reviewing = self._any_failed and tries >= self._review_at
            if reviewing:
                self._less_reliable = self.less_reliable
                self._review_at = FAILURE_REVIEW_GROWTH * tries
            set_aside = self.mostly_failing | self._less_reliable
            if initial := self._plan_initial(set_aside):
                return initial
            if self.alternatives.problem.deterministic or (~set_aside).sum() < 2:
                return []
            unready = set_aside | (samples.counts[0] < self._initial_replications)
            self._initialised = bool((unready == set_aside).all())
            if (~unready).sum() < max(2, (~set_aside).sum() / 2):
                # Workers are idle, and too few results have arrived for the rule to use.
                rule, unready = EqualRule(), set_aside
            self._exclude(unready)
            if reviewing and not isinstance(rule, EqualRule) and (checks := self._plan_checks()):
                self._review_at = 0.0
                return checks
        count = max(wanted, rule.step(samples)) if rule is self.rule else wanted
        return list(rule.allocate(samples, count)[0].tolist())

    def _plan_initial(self, set_aside: Flags) -> list[int]:
        """Return one pass over the alternatives that lack initial replications.

        Long streaks of retries are broken up with replications of the most reliable alternative.
        """
        counts, order = self.samples.counts[0], self._order
        too_few = (self.samples.allocated[0] < self._initial_replications) & ~set_aside
        lacking = order[too_few[order]]
        if self._any_failed and counts.any() and not self.alternatives.problem.deterministic:
            retries = np.flatnonzero(self.failures[lacking] > counts[lacking])
            if len(retries) * FAILURE_LEAD > MAX_RETRIES_IN_A_ROW:
                most_reliable = int((counts - self.failures).argmax())
                lacking = np.insert(lacking, retries[::MAX_RETRIES_IN_A_ROW], most_reliable)
        return list(lacking.tolist())

    def _plan_checks(self) -> list[int]:
        """Sample the best rival whose failure rate, if it held, would set the leader aside."""
        samples = self.samples
        means = samples.masked(self.rule.means(samples), np.inf)[0]
        tries, leader = samples.counts[0] + self.failures, int(means.argmin())
        allowed = int(FAILURE_CHECK_SHARE * tries.sum()) - self._check_replications
        lacking = tries[leader] - tries - samples.pending[0]
        rivals = np.flatnonzero((lacking > 0) & (means < np.inf))
        if not (self.failures[leader] and allowed > 0 and len(rivals)):
            return []
        projected = np.round(self.failures[rivals] / np.maximum(tries[rivals], 1) * tries[leader])
        distinct, inverse = np.unique(projected, return_inverse=True)
        decisive = fails_more(
            self.failures[leader], tries[leader], distinct, tries[leader], level=self._failure_level
        )
        if not len(rivals := rivals[decisive[inverse]]):
            return []
        rival = int(rivals[means[rivals].argmin()])
        # Take small steps, since a rival that fails just as often soon shows it.
        count = int(min(allowed, lacking[rival], 1 + tries[rival] // 4))
        self._check_replications += count
        return [rival] * count

    def _exclude(self, excluded: Flags) -> None:
        self.samples.excluded = excluded[None] if excluded.any() else None


# Retry t of stage r runs on stream r + t * MAX_STAGES. No budget reaches this many stages.
MAX_STAGES, MAX_TRIES = MAX_SHARED_STREAMS, 32
# A retry waits behind this many other replications, as the driver stops at a streak of failures.
RETRY_DELAY = 8
# Failure rates are compared after every round, and a false alarm could set the best one aside. So
# each test gets this share of the error rate that the guarantee allows per rival.
FAILURE_ERROR_SHARE = 0.1


class IndifferenceZoneSelector:
    """Runs the screening until its guarantee is met, or at most one alternative works.

    Stage r of every alternative runs on stream r, which gives common random numbers. A round is
    screened once all its results are in, so the pick does not depend on their order of arrival.
    """

    asynchronous = True

    def __init__(
        self,
        alternatives: Alternatives,
        initial_replications: int,
        zone: IndifferenceZone,
        order: Indices,
    ) -> None:
        size = len(alternatives.designs)
        self.alternatives, self._order = alternatives, order
        self.screening = SequentialScreening(size, initial_replications, zone)
        self.mostly_failing: Flags = np.zeros(size, dtype=bool)
        self.less_reliable: Flags = np.zeros(size, dtype=bool)
        self._eligible: Flags = np.ones(size, dtype=bool)
        self._counts, self._failures = np.zeros(size), np.zeros(size)
        # Each alternative's losses up to its first missing stage.
        self._losses = [array("d") for _ in range(size)]
        # These four are by (stage, alternative).
        self._out_of_order: dict[tuple[int, int], float] = {}
        self._retries: Counter[tuple[int, int]] = Counter()
        self._queue: deque[tuple[int, int]] = deque()
        self._pending: set[tuple[int, int]] = set()
        self._below_target: set[int] = set()
        self.finished = False
        self._begin_round()

    @property
    def all_results_equal(self) -> bool:
        """Whether no two results differ, in which case the guarantee is never met."""
        return len({loss for losses in self._losses for loss in losses}) == 1

    def ask(self, limit: int) -> Sequence[Request]:
        """Return more of this round. The next one is planned once every result is in."""
        requests: list[Request] = []
        while self._queue and len(requests) < limit and not self.finished:
            stage, index = key = self._queue.popleft()
            if self._needs(stage, index) and key not in self._pending:
                self._pending.add(key)
                stream = stage + MAX_STAGES * self._retries[key]
                requests.append(Request(self.alternatives.designs[index], stream=stream))
        return requests

    def tell(self, results: Sequence[Result]) -> None:
        """Record the results on this procedure's streams, and screen each round they complete."""
        for result in results:
            stream, index = result.request.stream, self.alternatives.index(result.request.design)
            if stream is None or stream >= MAX_STAGES * MAX_TRIES or index is None:
                continue
            stage = stream % MAX_STAGES
            self._pending.discard((stage, index))
            if self.finished or not self._needs(stage, index):
                continue
            if result.ok:
                self._add_loss(stage, index, self.alternatives.loss(result))
            else:
                self._add_failure(stage, index)
            while not self._below_target and not self.finished:
                self._end_round()

    def ranking(self) -> list[int]:
        """Return the survivors, best first.

        Those with the most replications due come first, ranked on the seeds that they all have.
        """
        screening = self.screening
        if screening.finished:
            return [screening.leader]
        survivors = screening.survivors | (np.arange(len(self._losses)) == screening.leader)
        indices = np.flatnonzero(survivors & self._eligible).tolist()
        highest = screening.targets[indices].max(initial=0)
        front = {i for i in indices if screening.targets[i] == highest and self._losses[i]}
        common = min((len(self._losses[index]) for index in front), default=0)

        def sort_key(index: int) -> tuple[bool, float]:
            losses = self._losses[index][: common if index in front else None]
            return index not in front, float(np.mean(losses)) if losses else np.inf

        return sorted(indices, key=sort_key)

    def recommend(self) -> Recommendation:
        """Return the best of the survivors."""
        return Recommendation(self.alternatives.designs[next(iter(self.ranking()), 0)])

    def _needs(self, stage: int, index: int) -> bool:
        recorded = stage < len(self._losses[index]) or (stage, index) in self._out_of_order
        return bool(self._eligible[index]) and not recorded

    def _add_loss(self, stage: int, index: int, loss: float) -> None:
        losses = self._losses[index]
        self._counts[index] += 1
        self._out_of_order[stage, index] = loss
        while (len(losses), index) in self._out_of_order:
            losses.append(self._out_of_order.pop((len(losses), index)))
        if len(losses) >= self.screening.targets[index]:
            self._below_target.discard(index)

    def _add_failure(self, stage: int, index: int) -> None:
        self._failures[index] += 1
        self._retries[stage, index] += 1
        give_up = self._retries[stage, index] >= MAX_TRIES
        if not give_up and self._failures[index] >= self._counts[index] + FAILURE_LEAD:
            give_up = _mostly_failing(self._failures, self._counts)[index]
        if give_up:
            self.mostly_failing[index], self._eligible[index] = True, False
            self._below_target.discard(index)
        elif stage < self.screening.targets[index]:
            self._queue.insert(RETRY_DELAY, (stage, index))

    def _end_round(self) -> None:
        screening, failures, counts = self.screening, self._failures, self._counts
        level = FAILURE_ERROR_SHARE * (1 - screening.zone.confidence) / max(len(counts) - 1, 1)
        less_reliable = _less_reliable(failures, counts, self._eligible, level)
        self.less_reliable |= self._eligible & less_reliable
        self._eligible &= ~self.less_reliable
        if self._eligible.sum() <= 1:
            screening.survivors, self.finished = self._eligible, True
            return
        losses = [np.array(row[:n]) for row, n in zip(self._losses, screening.targets, strict=True)]
        screening.update(losses, self._eligible, failures / np.maximum(failures + counts, 1))
        self.finished = screening.finished
        self._begin_round()

    def _begin_round(self) -> None:
        """Queue stage by stage, so that a budget which ends mid-round leaves the counts equal."""
        targets, done = self.screening.targets, np.array([len(row) for row in self._losses])
        below = self._order[((done < targets) & self._eligible)[self._order]].tolist()
        keys = ((stage, index) for index in below for stage in range(done[index], targets[index]))
        self._below_target, self._queue = set(below), deque(sorted(keys, key=lambda key: key[0]))


def _mostly_failing(failures: Floats, successes: Floats) -> Flags:
    """Mark those that fail more often than not, unless the others that work fail about as often."""
    flagged: Flags = failures >= successes + FAILURE_LEAD
    working, tries = successes > 0, failures + successes
    if (tested := flagged & working).any():
        flagged[tested] = fails_more(
            failures[tested],
            tries[tested],
            failures[working].sum() - failures[tested],
            tries[working].sum() - tries[tested],
        )
    return flagged


def _less_reliable(failures: Floats, successes: Floats, rivals: Flags, level: float) -> Flags:
    """Mark those that fail more often than one of the `rivals`, by a test at this `level`."""
    tries, flagged = failures + successes, np.zeros(len(successes), dtype=bool)
    if not (failed := failures > 0).any():
        return flagged
    distinct, inverse = np.unique([failures[failed], tries[failed]], axis=1, return_inverse=True)
    # Of the rivals with equally many failures, the one with the most tries is the hardest to match.
    for rival_failures in np.unique(failures[rivals]):
        rival_tries = tries[rivals & (failures == rival_failures)].max()
        worse = fails_more(distinct[0], distinct[1], rival_failures, rival_tries, level=level)
        flagged[failed] |= worse[inverse]
    return flagged
