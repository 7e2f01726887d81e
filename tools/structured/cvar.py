"""Where the search looks, and which design it favours, when the objective is a CVaR.

Only a few replications reach the tail, so one design's estimate is often noisier than the whole
trust region is varied. A Gaussian process then takes designs that merely missed the tail for safe
ones, and stays near them. So a stiffer `TailRegression` is fitted too. While the noise calls for
it, most designs are spread as widely as that model allows, and the favourite is the best design by
a weighted mean of the two models.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.problem import Problem
from simwright.core.space import Space
from simwright.tools.structured.posterior import Posterior
from simwright.tools.structured.regions import TrustRegion
from simwright.tools.surrogate.tail_regression import TailRegression

# A polynomial cannot follow a steep rise. So the regression takes only the designs whose median
# result is within this many deviations of the noise of the good designs' medians.
MODELLED_DEVIATIONS = 2.0
# It needs this many of their results in the tail. To bound its cost, it takes at most this many
# results and coordinates.
MIN_TAIL_RESULTS, MAX_RESULTS, MAX_COORDINATES = 4, 4000, 20
# If the tail's size varies by more than this factor, as near a queue's capacity, the worst designs
# would decide the regression. The process can see such large differences, so it works alone.
MAX_EXCESS_RATIO = 100
# This share of the blocks of seeds go to wide points, if the noise calls for that.
WIDE_SHARE = 0.9
# A wide step heads for a normal point around the middle of the space, with this deviation. Since
# simulators often degenerate on a bound, that point is kept this far from one.
TARGET_DEVIATION, BOUND_MARGIN = 0.45, 0.02
# The step is the longest of these shares of the way that is expected to cost at most this many
# standard errors of one design's estimate.
WIDE_STEPS, WIDE_ERRORS = (1.0, 0.8, 0.64, 0.5, 0.4, 0.3, 0.2), 4.0
# Common seeds are trusted to leave no less than this share of the noise's variance. A rare loss may
# cancel on most seeds, and yet the few on which it does not are what decides the CVaR.
MIN_SHARE_WITHIN_SEED = 0.1
# The regression gets the greatest of these weights for which the process puts the resulting
# favourite at most this many standard errors behind its own incumbent.
REGRESSION_WEIGHTS, REJECTION_ERRORS = (0.9, 0.5, 0.2), 3.0
# The direct search for the favourite starts from this many designs, and takes this many cycles. It
# stays between these quantiles of the modelled designs.
STARTS, CYCLES, MODELLED_RANGE = 4, 10, (0.03, 0.97)


def seeks_cvar(problem: Problem) -> bool:
    """Return whether the one objective is a CVaR, and there is no outcome constraint."""
    alone = not (problem.limits or problem.other_objectives)
    return alone and problem.measure is not None and problem.measure.kind == "cvar"


@dataclass(frozen=True)
class CvarModels:
    """The process's `posterior`, and a `regression` on the results at `points` [n, d].

    `noise` is the standard deviation that one replication gives the estimate of a good design.
    """

    space: Space
    posterior: Posterior
    regression: TailRegression
    points: Floats
    noise: float

    @classmethod
    def fit(
        cls, problem: Problem, posterior: Posterior, points: Floats, losses: Floats
    ) -> "CvarModels | None":
        """Model the `losses` [n] at `points` [n, d], which are NaN where a replication failed.

        Return None if too few results lie near the best, if there are too many variables, or if
        the tail varies too much for the regression.
        """
        assert problem.measure, "the objective is a CVaR"
        if problem.space.dimension > MAX_COORDINATES:
            return None
        rows, share = np.flatnonzero(~np.isnan(losses))[-MAX_RESULTS:], 1 - problem.measure.level
        points, losses = points[rows], losses[rows]
        _, design, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
        ordered, starts = losses[np.lexsort((losses, design))], counts.cumsum() - counts
        # The lower median, so that one bad result of two does not count.
        medians = ordered[starts + (counts - 1) // 2][design]
        good = (medians <= np.median(medians)) & (counts[design] > 1)
        if not good.any():
            return None
        residuals = (losses - medians)[good]
        noise = float(np.maximum(residuals - np.quantile(residuals, 1 - share), 0).std() / share)
        near = medians <= np.median(medians[good]) + MODELLED_DEVIATIONS * noise
        points, losses = points[near], losses[near]
        if not noise or share * len(losses) < MIN_TAIL_RESULTS or (points == points[0]).all():
            return None
        try:
            with np.errstate(all="ignore"):
                regression = TailRegression(points, losses, share)
                usable = np.isfinite(regression.mean(points)).all()
        except np.linalg.LinAlgError:
            return None
        if not usable or regression.excess_ratio > MAX_EXCESS_RATIO:
            return None
        return cls(problem.space, posterior, regression, points, noise)

    def mean(self, points: Floats, weight: float) -> Floats:
        """Return the CVaR [m] at points [m, d], with this `weight` on the regression."""
        by_process = self.posterior.loss.estimate(points)[0]
        return np.asarray(by_process + weight * (self.regression.mean(points) - by_process))

    def wide_points(self, count: int, replications: int, rng: np.random.Generator) -> Floats:
        """Return up to `count` points [m, d], as far from the best as the noise calls for.

        They head in opposite directions by pairs, so that a seed which both share cancels out of
        the slopes. There are none if even a short step would stand out from the noise.
        """
        fitted, size = self.regression.mean(self.points), self.space.dimension
        best = self.points[fitted.argmin()]
        error = self.noise * np.sqrt(self._share_within_seed() / replications)
        offsets = TARGET_DEVIATION * rng.standard_normal(((count + 1) // 2, size))
        targets = 0.5 + np.hstack([offsets, -offsets]).reshape(-1, size)[:count]
        chosen = [self.points[:0]]
        for target in targets.clip(BOUND_MARGIN, 1 - BOUND_MARGIN):
            steps, valid = self.space.repair(best + np.outer(WIDE_STEPS, target - best))
            if not len(steps := steps[valid]):
                continue
            cheap = self.regression.mean(steps) <= fitted.min() + WIDE_ERRORS * error
            # Only the process knows of the designs that failed, or that were too poor to model.
            by_process = self.posterior.loss.relative_mean(np.vstack([best, steps]))
            cheap &= by_process[1:] <= by_process[0] + MODELLED_DEVIATIONS * self.noise
            chosen.append(steps[cheap & (self.posterior.infeasibility(steps, 0.5) == 0)][:1])
        return np.vstack(chosen)

    def favourite(self) -> tuple[Floats, float] | None:
        """Return the best point [d] and the regression's weight, unless the process rejects it."""
        posterior = self.posterior
        region = TrustRegion.everywhere(self.space, posterior.incumbent)
        for weight in REGRESSION_WEIGHTS:
            merit, rng = partial(self._merit, weight=weight), np.random.default_rng(0)
            best = region.maximise(merit, posterior.ranked[:STARTS], rng, CYCLES)[0][:1]
            gap, error = posterior.gaps(best)
            if gap[0] <= REJECTION_ERRORS * error[0]:
                return best[0], weight
        return None

    def _merit(self, points: Floats, weight: float) -> Floats:
        """Return values [m] by which any point that is in range and works beats all others."""
        low, high = np.quantile(self.points, MODELLED_RANGE, axis=0)
        violation = np.abs(points - points.clip(low - 1e-9, high + 1e-9)).sum(axis=1)
        violation += self.posterior.infeasibility(points, 0.5)
        means = self.mean(np.vstack([self.posterior.incumbent, points]), weight)
        losses = np.arctan((means[1:] - means[0]) / self.noise)
        return -np.where(violation > 0, 2 + violation, losses)

    def _share_within_seed(self) -> float:
        """Return the share of the noise's variance that common seeds do not cancel."""
        loss, good = self.posterior.loss, self.posterior.better_half
        slopes = loss.slopes(self.posterior.incumbent)
        weights = np.square(slopes / slopes.max())
        within = weights @ [sum(part.noise_within_seed(good)) for part in loss.parts]
        total = weights @ [part.noise(good).mean() for part in loss.parts]
        return float(np.clip(within / total, MIN_SHARE_WITHIN_SEED, 1))
