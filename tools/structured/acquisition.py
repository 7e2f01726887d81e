"""Which designs to simulate next, and which to recommend at the end.

Acquisition has two steps. Expected improvement over the incumbent finds *candidates*, the designs
that may be better. Under noise, simulating a candidate is seldom the best way to learn whether it
is: a longer step shows the same slope more clearly. So the design to simulate is the one whose
result, on the seeds that it will get, most reduces the posterior variance at the candidates. A
batch is chosen greedily, each design as if the results of those before it were known.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx, ndtr

from simwright.core.arrays import Floats
from simwright.core.problem import Problem
from simwright.core.space import Space
from simwright.tools.structured.cvar import WIDE_SHARE, CvarModels, seeks_cvar
from simwright.tools.structured.posterior import (
    GroupedObservations,
    Posterior,
    StructuredSurrogate,
    log_satisfied,
)
from simwright.tools.structured.process import NO_STREAM
from simwright.tools.structured.regions import GlobalSurrogate, TrustRegion
from simwright.tools.structured.settings import StructuredSettings
from simwright.tools.surrogate.observations import (
    ModelFailed,
    default_initial,
    distinct,
    failure_penalty,
    point_hashes,
)

# A proposal allows for this many of the latest pending designs, which bounds its cost.
MAX_PENDING = 48
# A direct search starts from this many of the best designs tried.
STARTS = 4
# Its cycles: for a proposal, and for a recommendation.
CYCLES, FINAL_CYCLES = 3, 10
# This share of the proposals search the whole space too. The model is less reliable there, so
# the whole space must lead by a margin in log expected improvement.
GLOBAL_SHARE, GLOBAL_MARGIN = 0.25, 1.5
# With this many rows per variable, the trust region may stretch by a random factor, up to the
# maximum, to follow a shallow valley.
STRETCH_ROWS, MAX_STRETCH = 15, 3.0
# After a history, the first designs are the centroids of these shares of its best rows.
CENTROID_SHARES = (0.4, 0.16, 0.06)
# The first design on new seeds is penalised by this many standard errors. If a risky one did
# badly, the model would attribute that to the seed.
NEW_SEED_CAUTION = 1.5
# The designs to choose from are this many candidates, steps of up to this many times the way to
# each or in the opposite direction, and this many neighbours.
CANDIDATES, MAX_STEP, NEIGHBOURS = 16, 5.0, 24


@dataclass(frozen=True)
class ProposalContext:
    """The seeds that proposals will run on, and the points that must not be proposed.

    With `lead_with_best`, the first proposal is the `best_guess`, to compare the others with.
    """

    stream: int = NO_STREAM
    replications: int = 1
    excluded: Sequence[Floats] | Floats = ()
    lead_with_best: bool = False


@dataclass(frozen=True)
class Candidates:
    """Points [m, d] in a region, by falling log expected improvement [m]."""

    region: TrustRegion
    points: Floats
    log_improvements: Floats


class AcquisitionOptimizer:
    """Proposes one run's next points from its observations.

    `fallbacks` counts the failed fits by cause. A `surrogate` may replace the usual one.
    `proposed_wide` says whether the latest proposals began with a CVaR's wide points.
    """

    def __init__(
        self,
        problem: Problem,
        settings: StructuredSettings,
        fallbacks: Counter[str],
        surrogate: StructuredSurrogate | None = None,
    ) -> None:
        self.observations = GroupedObservations(for_ranking=True)
        self.surrogate = surrogate or StructuredSurrogate(problem, settings)
        self.initial = settings.initial or default_initial(problem)
        self._space, self._settings, self._fallbacks = problem.space, settings, fallbacks
        self._problem, self._has_risk = problem, problem.has_risk
        self.proposed_wide = False
        self._cached: tuple[int, Posterior | None] = (0, None)

    def posterior(self) -> Posterior | None:
        """Return the posterior, or None if there are too few results or the fit fails."""
        size = self.observations.size
        # A risk measure takes several replications of each design, so its designs are counted.
        known = len(self.observations) if self._has_risk else size
        if self._cached[0] != size and known >= self.initial:
            try:
                self._cached = size, self.surrogate.fit(self.observations)
            except ModelFailed as error:
                self._fallbacks[str(error)] += 1
                self._cached = size, None
        return self._cached[1]

    def recommend(self, rng: np.random.Generator) -> Floats:
        """Return the best guess [d]. There must be a posterior."""
        posterior = self.posterior()
        assert posterior, "the caller has checked"
        return best_guess(posterior, self._space, rng, cycles=CYCLES)

    def propose(
        self, count: int, rng: np.random.Generator, context: ProposalContext, pending: Floats
    ) -> Floats:
        """Return up to `count` points [m, d] to follow the `pending` ones: none without a model.

        First come a CVaR's wide points, a history's centroids, the best guess and exploration
        points, where they apply. The most informative points fill the rest of the batch.
        """
        self.proposed_wide = False
        if (posterior := self.posterior()) is None:
            return pending[:0]
        space, seeded = self._space, context.stream != NO_STREAM
        excluded = np.vstack([np.reshape(context.excluded, (-1, space.dimension)), pending])
        first, pending = pending[:0], pending[-MAX_PENDING:]
        if context.lead_with_best:
            caution = NEW_SEED_CAUTION if seeded else 0.0
            first = best_guess(posterior, space, rng, caution=caution, cycles=CYCLES)[None]
        if seeded:
            first = np.vstack([self._history_centroids(posterior), first])
        wide = self._wide_points(posterior, count, rng, context)
        first, self.proposed_wide = np.vstack([wide, first]), bool(len(wide))
        first = np.vstack([first, self._explore(posterior, count - len(first), rng, pending)])
        first = distinct(first[~np.isin(point_hashes(first), point_hashes(excluded))])[:count]
        if len(first) == count:
            return first
        candidates = self._candidates(posterior, rng)
        pending = np.vstack([pending, first])
        rest = most_informative(
            posterior, candidates, count - len(first), rng, context, pending, excluded
        )
        return np.vstack([first, rest])

    def _wide_points(
        self, posterior: Posterior, count: int, rng: np.random.Generator, context: ProposalContext
    ) -> Floats:
        """Return up to `count` widely spread points, to begin a block for a noisy CVaR."""
        problem = self._problem
        if seeks_cvar(problem) and not len(context.excluded) and rng.random() < WIDE_SHARE:
            points, outputs = self.observations.by_replication(problem.output)
            if models := CvarModels.fit(problem, posterior, points, problem.sign * outputs):
                return models.wide_points(count, context.replications, rng)
        return posterior.rows.points[:0]

    def _history_centroids(self, posterior: Posterior) -> Floats:
        """Return centroids of a history's best rows, for the search's first few designs.

        A history's best row is good in a few variables and arbitrary in the rest. The mean of many
        good rows keeps what they have in common.
        """
        ranked, shares = posterior.ranked, CENTROID_SHARES[self.observations.seeded_rows :]
        if not shares or len(ranked) < 2 * self.initial:
            return ranked[:0]
        centroids = [centroid(ranked[: max(3, int(share * len(ranked)))]) for share in shares]
        return self._space.snap(np.array(centroids))

    def _explore(
        self, posterior: Posterior, room: int, rng: np.random.Generator, pending: Floats
    ) -> Floats:
        """Return exploration points for a random share of the `room` left in the batch.

        They start once the search has twice as many rows as a quadratic has terms. A history's
        rows do not count, so that they cannot cut the local search short.
        """
        size, observations = self._space.size, self.observations
        enabled = self._settings.scouts and not posterior.constraints
        rows = observations.seeded_rows or len(observations)
        if not enabled or room < 1 or rows < (size + 1) * (size + 2):
            return pending[:0]
        surrogate = GlobalSurrogate.fit(observations.rows(), posterior)
        if not surrogate or not (count := rng.binomial(room, surrogate.exploration_share)):
            return pending[:0]
        return surrogate.exploration_points(posterior, self._space, count, rng, pending)

    def _candidates(self, posterior: Posterior, rng: np.random.Generator) -> Candidates:
        """Return the trust region's candidates, or the whole space's if they are far better."""
        may_stretch = len(self.observations) > STRETCH_ROWS * self._space.size
        stretch = MAX_STRETCH ** rng.random() if may_stretch else 1.0
        regions = []
        if self._settings.trust_region:
            regions.append(TrustRegion.around(self._space, posterior.ranked, stretch))
        if not regions or rng.random() < GLOBAL_SHARE:
            regions.append(TrustRegion.everywhere(self._space, posterior.incumbent))

        def merit(candidates: Candidates) -> float:
            margin = GLOBAL_MARGIN if candidates.region.whole else 0.0
            return float(candidates.log_improvements[0] - margin)

        options = [find_candidates(posterior, region, rng, CYCLES) for region in regions]
        return max(options, key=merit)


def find_candidates(
    posterior: Posterior, region: TrustRegion, rng: np.random.Generator, cycles: int
) -> Candidates:
    """Maximise the expected improvement times the probability of being feasible."""
    has_feasible = posterior.log_feasible(posterior.incumbent[None])[0] >= np.log(0.5)

    def acquisition(points: Floats) -> Floats:
        # With nothing feasible yet, any feasible design is an improvement.
        values = np.zeros(len(points))
        if has_feasible:
            gaps, errors = posterior.gaps(points)
            values = log_expected_improvement(-gaps, errors)
        if posterior.failure:
            log_success = posterior.log_success(points)
            values += log_success + failure_penalty(log_success)
        return np.asarray(sum((log_satisfied(m, points) for m in posterior.constraints), values))

    return Candidates(region, *region.maximise(acquisition, posterior.ranked[:STARTS], rng, cycles))


def log_expected_improvement(gain: Floats, deviation: Floats) -> Floats:
    """Return log E max(X, 0) for X ~ N(gain, deviation²), accurate far into the tail.

    With z = gain / deviation, that is log(deviation (φ(z) + z Φ(z))) (Ament and others, 2023).
    """
    z = (gain / deviation).clip(-1e4, 1e12)
    low = np.minimum(z, 0)
    tail = np.log1p(low * np.sqrt(np.pi / 2) * erfcx(-low / np.sqrt(2))) - np.square(low) / 2
    high = np.maximum(z, 0)
    body = np.log(np.sqrt(2 * np.pi) * high * ndtr(high) + np.exp(-np.square(high) / 2))
    return np.asarray(np.log(deviation / np.sqrt(2 * np.pi)) + tail + body)


def most_informative(
    posterior: Posterior,
    candidates: Candidates,
    count: int,
    rng: np.random.Generator,
    context: ProposalContext,
    pending: Floats,
    excluded: Floats,
) -> Floats:
    """Choose up to `count` points whose results most reduce the variance at the candidates.

    None of them is `excluded` or `pending`.
    """
    incumbent, region, values = posterior.incumbent, candidates.region, candidates.log_improvements
    # Take the best candidate, and draw others in proportion to their squared expected improvement.
    draws = (-2 * values - rng.gumbel(size=len(values))).argsort()
    drawn = np.union1d([0], draws[: max(CANDIDATES, 2 * count)])
    targets, weights = candidates.points[drawn], np.exp(values[drawn] - values[0])
    steps = (targets - incumbent) * MAX_STEP ** rng.random((2, len(targets), 1))
    extrapolated = region.project(incumbent + np.vstack([*steps, -steps[0]]))
    neighbours = region.neighbours(targets, NEIGHBOURS, rng, 1.0)
    pool = np.vstack([incumbent, targets, extrapolated, neighbours, pending])

    reductions = _variance_reductions(posterior, pool, weights, context)
    for index in range(len(pool) - len(pending), len(pool)):
        for reduction in reductions:
            reduction.condition_on(index)
    hashes = point_hashes(pool)
    available = ~np.isin(hashes, point_hashes(np.vstack([excluded, pending])))
    available[0] &= bool(posterior.allowed.any())
    penalty, chosen = failure_penalty(posterior.log_success(pool)), list[int]()
    while len(chosen) < count and available.any():
        gains = np.log(sum(reduction.values() for reduction in reductions) + 1e-300) + penalty
        chosen.append(index := int(np.where(available, gains, -np.inf).argmax()))
        available &= hashes != hashes[index]
        if len(chosen) < count:
            for reduction in reductions:
                reduction.condition_on(index)
    return np.asarray(pool[chosen])


@dataclass
class VarianceReduction:
    """How much a result at each of p points would reduce one model's variance at k candidates."""

    # The weight of each candidate's variance: [k].
    weights: Floats
    # The covariances of the candidates' means with the results [k, p], and of the results [p, p].
    cross: Floats
    among: Floats

    def values(self) -> Floats:
        """Return Σ_i weights[i] cross[i, j]² / among[j, j] for each point j."""
        variance = np.maximum(self.among.diagonal(), 1e-12)
        return np.asarray(self.weights @ np.square(self.cross) / variance)

    def condition_on(self, index: int) -> None:
        """Update the covariances as if the result at this point were known."""
        column = self.among[index] / max(self.among[index, index], 1e-12)
        self.cross -= np.outer(self.cross[:, index], column)
        self.among -= np.outer(self.among[index], column)


def _variance_reductions(
    posterior: Posterior, pool: Floats, weights: Floats, context: ProposalContext
) -> list[VarianceReduction]:
    """Return a reduction for each part of the loss and for each constraint.

    In the `pool`, the incumbent comes first and then the candidates. A candidate has several
    uncertain outcomes: whether it beats the incumbent, and whether it meets each constraint. Its
    weight is divided among them in proportion to p (1 - p).
    """
    rows, reductions = slice(1, 1 + len(weights)), []
    gaps, errors = posterior.gaps(pool[rows])
    chances = [
        ndtr(-gaps / errors),
        *(np.exp(log_satisfied(model, pool[rows])) for model in posterior.constraints),
    ]
    uncertainty = np.array([p * (1 - p) + 1e-3 for p in chances])
    shares = weights * uncertainty / uncertainty.sum(axis=0)
    for part, slope in zip(posterior.loss.parts, posterior.loss.slopes(pool[0]), strict=True):
        cross, among = part.lookahead(pool, context.stream, context.replications)
        part_weights = shares[0] * np.square(slope / errors)
        reductions.append(VarianceReduction(part_weights, cross[rows] - cross[0], among))
    for model, share in zip(posterior.constraints, shares[1:], strict=True):
        cross, among = model.lookahead(pool, context.stream, context.replications)
        variance = model.moments(pool[rows])[1]
        reductions.append(VarianceReduction(share / variance, cross[rows], among))
    return reductions


# Recommendations allow for a wrong model by multiplying its standard errors by this.
ERROR_INFLATION = 3.0
# The first recommendation moves at most this share of the way to the good designs' centroid, as
# long as it is no less feasible at this confidence.
MAX_SHRINKAGE, SHRINKAGE_CONFIDENCE = 2 / 3, 0.8
# Two designs are near duplicates if their coordinates and their probabilities of being feasible
# differ by no more than this.
NEAR_DUPLICATE = 0.01


def best_guess(
    posterior: Posterior,
    space: Space,
    rng: np.random.Generator,
    *,
    caution: float = 0.5,
    confidence: float = 0.5,
    cycles: int = FINAL_CYCLES,
    within: Floats | None = None,
) -> Floats:
    """Return the point [d], tried or not, with the least mean loss plus `caution` standard errors.

    It is feasible with this `confidence` if any point is. If points [k, d] are given as `within`,
    it stays in their bounding box.
    """
    starts = posterior.rows.points[posterior.order(confidence)[:STARTS]]
    unit = np.abs(posterior.gaps(posterior.ranked)[0]).max() + 1e-300

    def merit(points: Floats) -> Floats:
        gaps, errors = posterior.gaps(points)
        violation = posterior.infeasibility(points, confidence)
        if within is not None:
            clipped = points.clip(within.min(axis=0) - 1e-9, within.max(axis=0) + 1e-9)
            violation += np.abs(points - clipped).sum(axis=1)
        # The arctangent stays below 2, so any feasible point beats any infeasible one.
        loss = np.arctan((gaps + caution * errors) / unit)
        return -np.where(violation > 0, 2 + violation, loss)

    points, _ = TrustRegion.around(space, posterior.ranked).maximise(merit, starts, rng, cycles)
    return np.asarray(points[0])


def shortlist(
    posterior: Posterior, space: Space, count: int, confidences: Sequence[float]
) -> Floats:
    """Return up to `count` allowed points to confirm, best first.

    Under outcome constraints, they are feasible at a range of `confidences`. The best tried design
    is always included, since the model may be far off where nothing was simulated. If `count` is 1,
    it is the only one, because no race will check it.
    """
    rng, points = np.random.default_rng(0), posterior.rows.points
    levels = confidences if posterior.constraints else confidences[:1]
    orders = [posterior.order(level) for level in levels]
    interleaved = np.column_stack(orders).ravel()
    tried = distinct(points[interleaved[posterior.allowed[interleaved]]])
    if count == 1:
        return tried[:1]
    guesses = [best_guess(posterior, space, rng, confidence=level) for level in levels[: count - 1]]
    if posterior.constraints:
        # Each level of confidence adds its best tried design and then its best guess.
        pairs = zip((points[order[0]] for order in orders), guesses, strict=False)
        by_level = [point for pair in pairs for point in pair]
        return _without_near_duplicates(posterior, np.vstack([by_level, tried]), count)
    best = _shrunk_best_guess(posterior, space, rng)
    good = np.vstack([guesses, tried[: max(2 * count, len(tried) // 4)]])
    return distinct(np.vstack([best, tried[:1], _rivals(posterior, best, good, count)]))[:count]


def centroid(points: Floats) -> Floats:
    """Return the mean [d] of points that come best first, with the rank weights of CMA-ES."""
    weights = np.log((len(points) + 0.5) / np.arange(1, len(points) + 1))
    return np.asarray(weights @ points / weights.sum())


def _without_near_duplicates(posterior: Posterior, points: Floats, count: int) -> Floats:
    """Return the first `count` that differ. If no constraint binds, all levels find one design."""
    traits, chosen = np.column_stack([points, np.exp(posterior.log_feasible(points))]), [0]
    for index, row in enumerate(traits):
        if len(chosen) < count and np.abs(traits[chosen] - row).max(axis=1).min() > NEAR_DUPLICATE:
            chosen.append(index)
    return np.asarray(points[chosen])


def _shrunk_best_guess(posterior: Posterior, space: Space, rng: np.random.Generator) -> Floats:
    """Move the best guess towards the good designs' centroid, until it would be clearly worse.

    A model's minimum lies where its errors are most optimistic, which may be on a steep rise.
    """
    guess = best_guess(posterior, space, rng, within=posterior.better_half)
    middle = centroid(posterior.ranked[: max(4, len(posterior.ranked) // 3)])
    points = space.snap(guess + np.linspace(0, MAX_SHRINKAGE, 4)[:, None] * (middle - guess))
    gaps, errors = posterior.loss.gaps(points)
    risks = posterior.infeasibility(points, SHRINKAGE_CONFIDENCE)
    acceptable = (gaps <= ERROR_INFLATION * errors) & (risks <= risks[0])
    return np.asarray(points[np.flatnonzero(acceptable).max(initial=0)])


def _rivals(posterior: Posterior, best: Floats, points: Floats, count: int) -> Floats:
    """Choose up to `count` diverse points by their expected improvement over `best`.

    A point's uncertainty is the least standard error of its gap to any point already chosen.
    """
    gaps, errors = posterior.gaps(points, best)
    log_success, chosen = posterior.log_success(points), list[int]()
    for _ in range(min(count, len(points))):
        gains = log_expected_improvement(-gaps, ERROR_INFLATION * errors) + log_success
        order = np.lexsort((-gains, log_success < np.log(0.5)))
        chosen.append(int(order[~np.isin(order, chosen)][0]))
        errors = np.minimum(errors, posterior.gaps(points, points[chosen[-1]])[1])
    return np.asarray(points[chosen])
