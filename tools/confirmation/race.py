"""The finalists' race: a Bayesian ranking-and-selection procedure on common random numbers.

Each replication is a design's mean, plus an effect of the seed that all designs share, plus noise.
Comparing within seeds removes the shared part. The search's model gives each mean a prior, so that
a short race corrects the search without forgetting it. A prior alone never wins, though: a design
that the search did not run must beat the best one that it did, on their common seeds.

A few rounds without a rare event say little about its rate, and one event says as much about a
finalist's neighbours as about the finalist. So a constraint on rare events is judged by a model of
all results.

A risk measure is raced on `RiskScores`, whose mean over a finalist's replications estimates it. If
it is the objective, an untried design need only lead once the race and the prior are combined. A
race meets too little of the tail to rank a CVaR, so it overrules only a search that is far off.
"""

from collections import deque
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from simwright.core.arrays import Flags, Floats, Indices
from simwright.core.contract import Recommendation, Request, Result
from simwright.core.method import Method
from simwright.core.problem import Problem
from simwright.core.search_records import Finalist
from simwright.tools.confirmation.failures import FALSE_ALARM, fails_more
from simwright.tools.structured.cvar import seeks_cvar
from simwright.tools.surrogate.observations import NEGLIGIBLE_CHANCE, Observations
from simwright.tools.surrogate.rare_events import RareEventModel, fit_rare_events
from simwright.tools.surrogate.risk_scores import RiskScores
from simwright.tools.threads import one_blas_thread

# A finalist is *safe* if it meets every outcome constraint with this probability. If any is safe,
# the winner must be.
WINNER_FEASIBILITY = 0.95
# A design with this probability still beats a safe one that is far worse: one whose loss is higher
# by more than the spread between these quantiles of all the run's results.
LIKELY_FEASIBILITY, RESULT_SPREAD = 0.8, (0.1, 0.9)
# The share of the least error variance in a constraint that all finalists have in common.
SHARED_ERROR = 0.6
# Common seeds are never trusted to remove more than this share of a constrained output's noise.
MAX_COMMON_NOISE = 0.98
# The finalists were picked for looking good to the model, so its standard errors are widened.
PRIOR_INFLATION = 1.5
# Every finalist runs in the first rounds. Two give a first estimate of the noise in their gaps.
FULL_ROUNDS = 2
# A risk measure takes about this many times the replications that a mean does.
RISK_COST = 3
# The scores of a CVaR are so skewed that one bad result would often pass for a real difference. So
# their noise is taken to be this many times what the search found.
CVAR_NOISE_INFLATION = 2.0
# Later, a finalist runs if its threat to the leader is over this share of the greatest threat.
CHALLENGER_SHARE = 0.3
# The probability of meeting a constraint on rare events levels off where few designs were tried. If
# no finalist is safe, odds within this factor of the safest one's count as equal.
EQUAL_ODDS_FACTOR = 1.5


def finalist_count(budget: int, problem: Problem | None = None) -> int:
    """Return how many designs a race of `budget` replications can tell apart."""
    cost = RISK_COST if problem and problem.has_risk else 1
    return int(np.clip(round((budget / cost) ** 0.55), 2, 16)) if budget else 1


class RaceTask(NamedTuple):
    """The arguments of a `Race`."""

    problem: Problem
    finalists: Sequence[Finalist]
    first_stream: int
    overlap_rounds: bool = False


RACE = Method(lambda task, settings, seed: Race(*task), "Races the finalists on common seeds.")


class Race:
    """An optimiser over a few designs. Round i runs them on stream `first_stream + i`.

    With `overlap_rounds`, a round may be planned from the results that have arrived so far. Those
    may be the quick ones, so the caller waits for the others before it asks for the winner.
    """

    asynchronous = True

    def __init__(
        self,
        problem: Problem,
        finalists: Sequence[Finalist],
        first_stream: int,
        overlap_rounds: bool = False,
    ) -> None:
        self._problem, self._finalists, self._first_stream = problem, finalists, first_stream
        self._overlap_rounds = overlap_rounds
        self._points = problem.space.encode([finalist.design for finalist in finalists])
        moments = np.array([[f.means, f.standard_errors, f.noises] for f in finalists])
        means, errors, noises = moments.transpose(1, 0, 2)
        errors[:, 0] = [f.gap_standard_error or f.standard_errors[0] for f in finalists]
        self._unit = np.maximum((errors + noises).mean(axis=0), 1e-12 * np.abs(means).max(axis=0))
        self._unit[self._unit == 0] = 1.0
        self._means, self._noises = means / self._unit, np.maximum(noises / self._unit, 1e-4)
        if seeks_cvar(problem):
            self._noises[:, 0] *= CVAR_NOISE_INFLATION
        self._errors = np.maximum(PRIOR_INFLATION * errors / self._unit, 1e-4)
        self._scores = np.zeros((0, *means.shape))
        self._tries = np.zeros(len(finalists))
        # Each finalist's failures and replications, the search's included.
        self._failure_counts = np.zeros((len(finalists), 2), dtype=np.intp)
        self._queue: deque[Request] = deque()
        self._pending = 0
        # The spread of the search's losses. It is measured only under outcome constraints.
        self._loss_spread = 0.0
        self._observations, self._streams = Observations(problem), list[int]()
        # With a risk measure: all results, the race's that worked, and what scores them.
        self._told, self._raced = list[Result](), list[Result]()
        self._risk_scores: RiskScores | None = None

    def expect(self, requests: Sequence[Request]) -> None:
        """Ignore the search's last replications until they are told."""

    def ask(self, limit: int) -> Sequence[Request]:
        """Return the rest of this round. Unless rounds overlap, the next waits for its results."""
        may_plan = self._overlap_rounds or not self._pending
        if not self._queue and may_plan and len(self._finalists) > 1:
            runners = self._contenders()
            # A long race looks at the results less and less often, to keep its cost linear.
            rounds = max(1, limit // len(runners), len(self._scores) // 8)
            first = self._first_stream + len(self._scores)
            self._queue.extend(
                Request(self._finalists[runner].design, stream=stream)
                for stream in range(first, first + rounds)
                for runner in runners
            )
            self._scores = np.vstack([self._scores, np.full((rounds, *self._means.shape), np.nan)])
        asked = [self._queue.popleft() for _ in range(min(limit, len(self._queue)))]
        self._pending += len(asked)
        return asked

    def tell(self, results: Sequence[Result]) -> None:
        """Record results. Those from before the race count only for failures and rare events."""
        if self._problem.has_risk and results:
            self._told += results
            self._risk_scores = self._risk_scores or RiskScores(
                self._problem, results, self._points[0], for_ranking=True
            )
        if self._problem.limits:
            if self._risk_scores:
                self._observations = self._scored_for_risk(self._told)
            else:
                self._observations.add_results(results)
            streams = (result.request.stream for result in results)
            self._streams += [-1 if stream is None else stream for stream in streams]
            vars(self).pop("_rare_event_models", None)
            losses = self._observations.scores[0, :, 0]
            if not len(self._scores) and len(losses := losses[~np.isnan(losses)]):
                spread = np.ptp(np.quantile(losses, RESULT_SPREAD))
                self._loss_spread = float(spread / self._unit[0])
        designs = [finalist.design for finalist in self._finalists]
        for result in results:
            if result.request.design in designs:
                self._failure_counts[designs.index(result.request.design)] += (not result.ok, 1)
            if result.request.stream is None or result.request.stream < self._first_stream:
                continue
            index = designs.index(result.request.design)
            self._pending -= 1
            self._tries[index] += 1
            if result.ok and self._problem.has_risk:
                self._raced.append(result)
            elif result.ok:
                targets = np.array([result.values[name] for name in self._problem.targets])
                scores = self._problem.scores(self._points[index], targets)
                self._scores[result.request.stream - self._first_stream, index] = (
                    scores / self._unit
                )
        if self._raced:
            # Each new result changes the scores of the finalist's earlier ones.
            assert self._risk_scores, "the first results have set it"
            for result, scores in zip(self._raced, self._risk_scores.of(self._raced), strict=True):
                round_ = (result.request.stream or 0) - self._first_stream
                self._scores[round_, designs.index(result.request.design)] = scores / self._unit

    def _scored_for_risk(self, results: Sequence[Result]) -> Observations:
        """Return the results as observations, with the scores of the risk measures."""
        assert self._risk_scores, "the first results have set it"
        points = self._problem.space.encode([result.request.design for result in results])
        observations = Observations(self._problem)
        observations.add(points[None], self._risk_scores.of(results, points)[None])
        return observations

    def recommend(self) -> Recommendation:
        """Return the best of the safe finalists or, if none is safe, the safest."""
        means, _ = self._loss_posterior()
        leader = self._leader(means, self._feasibility())
        value = self._problem.sign * means[leader] * self._unit[0]
        return Recommendation(self._finalists[leader].design, float(value))

    def _leader(self, means: Floats, chances: Floats) -> int:
        """Return the finalist that would win now. An untried one must have beaten the incumbent."""
        tried = np.array([finalist.tried for finalist in self._finalists])
        if not tried.any():
            return self._best_of(~tried, means, chances)
        incumbent = self._best_of(tried, means, chances)
        # Each score's mean difference from the incumbent's, over the rounds in which both ran.
        differences = self._scores - self._scores[:, [incumbent]]
        rounds = (~np.isnan(differences)).sum(axis=0)
        gaps = np.nansum(differences, axis=0) / np.maximum(rounds, 1)
        beats = gaps[:, 0] < 0
        if chances[incumbent] < WINNER_FEASIBILITY:
            # A design that may break a constraint is also beaten by one that has more slack.
            beats |= (rounds[:, 0] > 0) & (gaps[:, 1:] <= 0).any(axis=1)
        if self._problem.measure:
            # A short race seldom meets the tail, so the plain gap would be a toss of a coin.
            beats |= (rounds[:, 0] > 0) & (means < means[incumbent])
        if not chances[incumbent]:
            beats[:] = True
        return self._best_of(tried | beats, means, chances)

    def _best_of(self, eligible: Flags, means: Floats, chances: Floats) -> int:
        """Return the best safe finalist, or else the safest one that is not far worse."""
        needed, safest = WINNER_FEASIBILITY, chances[eligible].max()
        if self._rare_event_models and NEGLIGIBLE_CHANCE < safest < WINNER_FEASIBILITY:
            needed = safest / (safest + EQUAL_ODDS_FACTOR * (1 - safest))
        if self._loss_spread and (likely := eligible & (chances >= LIKELY_FEASIBILITY)).any():
            eligible = eligible & (means <= means[likely].min() + self._loss_spread)
        shortfall = np.maximum(needed - chances, 0)
        return int(np.lexsort((self._penalised_losses(means, chances), shortfall, ~eligible))[0])

    def _penalised_losses(self, means: Floats, chances: Floats) -> Floats:
        """Return the expected losses, with breaking a constraint priced at the losses' spread."""
        return means if self._rare_event_models else means + (1 - chances) * self._loss_spread

    def _contenders(self) -> Indices:
        """Return the finalists to run next: all at first, then the leader and its main threats."""
        if len(self._scores) < FULL_ROUNDS * (RISK_COST if self._problem.has_risk else 1):
            return np.arange(len(self._finalists))
        (means, covariance), chances = self._loss_posterior(), self._feasibility()
        leader = self._leader(means, chances)
        variance = covariance.diagonal() + covariance[leader, leader] - 2 * covariance[leader]
        ahead = ndtr((means[leader] - means) / np.sqrt(np.maximum(variance, 1e-18)))
        threat = chances * (1 - chances[leader] * (1 - ahead))
        max_runners = len(self._finalists)
        if len(self._rare_event_models) < len(self._problem.limits):
            # Only many seeds can settle a constraint, so one challenger runs at a time: the
            # likeliest to be found both better and safe once its variance has been halved.
            margin = ndtri(chances.clip(1e-9, 1 - 1e-9))
            proves_safe = ndtr(np.sqrt(2) * margin - ndtri(WINNER_FEASIBILITY))
            gain = np.maximum(self._penalised_losses(means, chances)[leader] - means, 0)
            gain += np.sqrt(np.maximum(variance, 0)) * ahead
            threat = proves_safe * (gain if chances[leader] >= WINNER_FEASIBILITY else 1)
            max_runners = 2
        threat[leader] = np.inf
        order: Indices = (-threat).argsort(kind="stable")
        count = (threat > CHALLENGER_SHARE * threat[order[1]]).sum()
        return order[: np.clip(count, 2, max_runners)]

    def _loss_posterior(self) -> tuple[Floats, Floats]:
        """Return the posterior mean and covariance of the finalists' losses."""
        level = self._means[:, 0].mean()
        information, totals, squares, freedom = _within_rounds(self._scores[..., 0] - level)
        # Common seeds may remove nearly all of the noise, so the search's figure counts for little.
        variance = (squares + 0.1 * np.square(self._noises[:, 0]).mean()) / (freedom + 0.1)
        if seeks_cvar(self._problem):
            # Rounds that missed the tail look precise, and would favour the best mean.
            variance = max(variance, np.square(self._noises[:, 0]).mean())
        # An error of the prior that noise cannot explain shows how wrong the model may be there.
        residuals = totals - information @ self._means[:, 0]
        prior_errors = np.linalg.lstsq(information, residuals, rcond=1e-9)[0]
        worked = (~np.isnan(self._scores[..., 0])).sum(axis=0)
        noise_variance = np.square(2 * self._noises[:, 0]) / np.maximum(worked, 1)
        unexplained = np.maximum(np.square(prior_errors) - noise_variance, 0)
        prior = 1 / (np.square(self._errors[:, 0]) + unexplained)
        covariance = np.linalg.inv(np.diag(prior) + information / variance)
        shift = covariance @ (prior * (self._means[:, 0] - level) + totals / variance)
        return level + shift, covariance

    def _excess_posterior(self, score: int) -> tuple[Floats, Floats]:
        """Return the posterior mean and standard error of each finalist's excess over one bound.

        The model's errors at the finalists are largely one error, in the output's level. So a round
        of any two finalists is informative about all of them.
        """
        excess, expected = self._scores[..., score], self._means[:, score]
        seen = ~np.isnan(excess)
        count = seen.sum(axis=0)
        squares = np.nansum(np.square(excess - np.nansum(excess, axis=0) / count.clip(1)), axis=0)
        noise = np.sqrt((squares + 2 * self._noises[:, score] ** 2) / ((count - 1).clip(0) + 2))
        # In units of each finalist's noise, of whose variance the seed causes the share `common`.
        residuals, errors = (excess - expected) / noise, self._errors[:, score] / noise
        _, _, unshared_squares, freedom = _within_rounds(residuals)
        common = float(np.clip(1 - (unshared_squares + 1) / (freedom + 1), 0, MAX_COMMON_NOISE))
        weights = common / (1 + (seen.sum(axis=1) - 1) * common)
        information = (np.diag(count) - (seen.T * weights) @ seen) / (1 - common)
        totals = np.nansum(residuals, axis=0) - (seen.T * weights) @ np.nansum(residuals, axis=1)
        shared = np.sqrt(SHARED_ERROR) * self._errors[:, score].min() / noise
        prior = np.outer(shared, shared) + np.diag(np.square(errors) - np.square(shared))
        covariance = np.linalg.solve(np.eye(len(prior)) + prior @ information, prior)
        mean = expected + noise * (covariance @ totals) / (1 - common)
        return mean, noise * np.sqrt(np.maximum(covariance.diagonal(), 1e-18))

    @cached_property
    @one_blas_thread()
    def _rare_event_models(self) -> dict[int, RareEventModel]:
        """The models of the constraints on rare events, cached until more results come in."""
        points, streams = self._observations.points[0], np.array(self._streams, dtype=np.intp)
        excesses = self._observations.scores[0, :, 1:].T
        models = (fit_rare_events(points, excess, streams) for excess in excesses)
        return {index: model for index, model in enumerate(models) if model}

    def _feasibility(self) -> Floats:
        """Return each finalist's probability of being feasible: zero if it fails too often."""
        chances, violation = np.ones(len(self._finalists)), np.zeros(len(self._finalists))
        for index, limit in enumerate(self._problem.limits):
            if model := self._rare_event_models.get(index):
                expected = model.estimate(self._points)[0] / self._unit[1 + index]
                chance = np.exp(model.log_feasible(self._points))
            else:
                expected, error = self._excess_posterior(1 + index)
                excess = self._scores[..., 1 + index]
                count = (~np.isnan(excess)).sum(axis=0)
                chance = stdtr(count + 4, -expected / error)
                if limit.sense == "<=":
                    # An output that always sits on its bound meets it. A t model gives even odds.
                    chance[(count > 1) & (np.nansum(np.abs(excess), axis=0) == 0)] = 1
            chances, violation = chances * chance, violation + np.maximum(expected, 0)
        # Near zero, a higher probability only means that less is known. So rank by violation there.
        negligible = chances < NEGLIGIBLE_CHANCE
        chances[negligible] = NEGLIGIBLE_CHANCE / (1 + violation[negligible])
        return np.where(self._unreliable(), 0.0, chances)

    def _unreliable(self) -> Flags:
        """Return a mask of those that mostly fail, or clearly fail more often than another."""
        worked = (~np.isnan(self._scores[..., 0])).sum(axis=0)
        mostly_fails = 2 * worked < self._tries
        failures, tries = self._failure_counts.T
        if not failures.any():
            return np.asarray(mostly_fails)
        level = FALSE_ALARM / max(len(tries) - 1, 1)
        worse = fails_more(failures[:, None], tries[:, None], failures, tries, level=level)
        return np.asarray(mostly_fails | worse.any(axis=1))


def _within_rounds(values: Floats) -> tuple[Floats, Floats, float, int]:
    """Compare finalists by least squares on `values` [round, finalist], NaN where one did not run.

    Subtracting each round's mean leaves only paired differences. Return their information matrix,
    each finalist's total, and the residual sum of squares with its degrees of freedom.
    """
    seen = ~np.isnan(values)
    size = np.maximum(seen.sum(axis=1, keepdims=True), 1)
    centred = np.where(seen, values - np.nansum(values, axis=1, keepdims=True) / size, 0.0)
    information = np.diag(seen.sum(axis=0)) - (seen / size).T @ seen
    totals = centred.sum(axis=0)
    fitted, _, rank, _ = np.linalg.lstsq(information, totals, rcond=1e-9)
    squares = max(float(np.square(centred).sum() - fitted @ totals), 0.0)
    return information, totals, squares, int(seen.sum() - seen.any(axis=1).sum() - rank)
