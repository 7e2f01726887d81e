"""The model of a constrained output that usually takes one value and occasionally another.

A yes or no, a rare count and an amount that is usually zero are far from normal. A warped Gaussian
process follows their median, and mistakes a run of the usual value for a lack of noise. Here the
noise follows from the mean instead, as in a generalised linear model (McCullagh and Nelder, 1989):

    log odds(x) = constant + linear(x) + quadratic(x) + smooth(x)

For two values, these are the odds of the event. For amounts, they are the mean in units of a
typical event, under a negative binomial quasi-likelihood: only the mean has to be right, and a huge
amount counts by its logarithm. The posterior is the variational Gaussian approximation (Opper and
Archambeau, 2009). A Laplace approximation would miss most of what uneventful results rule out.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import linprog
from scipy.special import expit, log_ndtr, logit

from simwright.core.arrays import Floats, Indices
from simwright.tools.surrogate.kernels import matern_between
from simwright.tools.surrogate.observations import clip_to_model_range

# A value is the usual one if it has come up this often, and is this share of the results on its
# side of the bound.
MIN_TIES, MIN_USUAL_SHARE = 8, 0.8
# An amount is an event if it is at least this many times the mean that just meets the constraint.
MIN_EVENT_SIZE = 2
# The correlation assumed between designs on one seed. Events are too few to estimate it.
SEED_CORRELATION = 0.5
# Prior standard deviations of the terms of the log odds, over the whole space. The priors are
# t distributions, whose heavy tails let one variable matter far more than the rest.
CONSTANT_SD, LINEAR_SD, QUADRATIC_SD, SMOOTH_SD, PRIOR_FREEDOM = 5.0, 8.0, 6.0, 1.0, 3.0
# The smooth term is a Matérn process on a few inducing points, so its cost is linear in the rows.
INDUCING_POINTS, LENGTHSCALE = 24, 0.25
# The fit's damping and limits. A step's length is its largest change in any row's log odds.
MAX_STEPS, DAMPING, MAX_STEP_LENGTH, CONVERGED_STEP_LENGTH = 60, 0.7, 3.0, 0.01
# A fit goes on from the previous one, until the rows have grown by this factor. Then it starts
# afresh, with inducing points that cover the new rows too.
RESTART_GROWTH = 1.1
# Gauss-Hermite quadrature, for expectations under a standard normal.
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(20)
_MASSES /= _MASSES.sum()


@dataclass(frozen=True)
class RareEvents:
    """A score is `usual + size * amount`, where the amount is usually zero and never negative.

    If the events are `binary`, the amount is 0 or 1.
    """

    usual: float
    size: float
    binary: bool

    @classmethod
    def detect(cls, scores: Floats, counts: Floats) -> "RareEvents | None":
        """Detect events in a constraint's scores [n], each the mean of `counts` replications.

        An output that is merely cut off at a floor has none: it passes its bound by small steps.
        """
        if not len(scores) or not scores.min() < 0 < scores.max():
            return None
        ends = float(scores.min()), float(scores.max())
        usual, other = sorted(ends, key=lambda end: -counts[scores == end].sum())
        uneventful = scores == usual
        if (ties := counts[uneventful].sum()) < MIN_TIES:
            return None
        # Totals, in units of the mean amount at which the constraint is just met.
        totals = ((1 - scores / usual) * counts)[~uneventful]
        multiples = totals / (1 - other / usual)
        if np.abs(multiples - multiples.round()).max() < 1e-6 and multiples.min() > 0.5:
            return cls(usual, other - usual, binary=True)
        typical = float(np.median(totals[counts[~uneventful] == counts[~uneventful].min()]))
        if typical < MIN_EVENT_SIZE or ties < MIN_USUAL_SHARE * (ties + (totals <= 1).sum()):
            return None
        return cls(usual, -usual * typical, binary=False)

    @property
    def bound(self) -> float:
        """The log odds at which the score's mean is zero."""
        amount = -self.usual / self.size
        return float(logit(amount) if self.binary else np.log(amount))

    def amount(self, log_odds: Floats) -> Floats:
        """Return the mean amount at these log odds."""
        return np.asarray(expit(log_odds) if self.binary else np.exp(log_odds.clip(max=50)))

    def variance(self, amount: Floats) -> Floats:
        """Return the variance of one replication's amount, given its mean."""
        return amount * (1 - amount if self.binary else 1 + amount)


class _Basis:
    """The features of the log odds: constant, linear, quadratic and smooth, around `points`."""

    def __init__(self, points: Floats) -> None:
        self.rows, self.centre = len(points), points.mean(axis=0)
        self._stretch = np.sqrt(5 / points.shape[1]) / LENGTHSCALE
        self._inducing = (_farthest_points(points, INDUCING_POINTS) - self.centre) * self._stretch
        values, vectors = np.linalg.eigh(matern_between(self._inducing, self._inducing)[0])
        self._whiten = vectors[:, values > 1e-4] / np.sqrt(values[values > 1e-4])

    def __call__(self, points: Floats) -> Floats:
        """Return the features [m, f] of points [m, d]."""
        offsets, constant = points - self.centre, np.ones((len(points), 1))
        smooth = matern_between(offsets * self._stretch, self._inducing)[0] @ self._whiten
        return np.concatenate([constant, offsets, np.square(offsets), smooth], axis=1)


class _FitState(NamedTuple):
    """The posterior mean [f] of the features' weights, and a root [f, f] of their covariance."""

    weights: Floats
    covariance_root: Floats
    prior_variances: Floats


class RareEventModel:
    """The posterior of a constraint's mean, from `scores` [n] that each average `counts` results.

    Its latent scale is the log odds, signed and shifted so that the constraint is met below zero.
    A `previous` model of the same constraint gives the fit a start, which saves most of its steps.
    """

    _basis: _Basis
    _state: _FitState

    def __init__(
        self,
        events: RareEvents,
        points: Floats,
        scores: Floats,
        counts: Floats,
        previous: "RareEventModel | None" = None,
    ) -> None:
        self._events, start = events, None
        if (
            previous
            and (previous._events.usual, previous._events.binary) == (events.usual, events.binary)
            and len(points) <= RESTART_GROWTH * previous._basis.rows
        ):
            self._basis, start = previous._basis, previous._state
        else:
            self._basis = _Basis(points)
        features = self._basis(points)
        self._state = self._fit(features, scores, counts, start)
        if not events.binary:
            # A sum of rare events has variance / mean equal to their size-weighted mean size.
            # Refit with that as the unit.
            amounts = (scores - events.usual) / events.size * counts
            shares = amounts / np.square(1 + events.amount(features @ self._state.weights))
            size = max(shares @ amounts / shares.sum(), amounts[amounts > 0].min())
            self._events = replace(events, size=events.size * size)
            self._state = self._fit(features, scores, counts, start)

    def mean(self, points: Floats) -> Floats:
        """Return the latent mean [m] at points [m, d]."""
        return self.moments(points)[0]

    def moments(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the latent mean [m] and its variance [m]."""
        features, events = self._basis(points), self._events
        mean = np.sign(events.size) * (features @ self._state.weights - events.bound)
        return mean, np.square(features @ self._state.covariance_root).sum(axis=1)

    def log_feasible(self, points: Floats) -> Floats:
        """Return the log probability [m] that each point meets the constraint."""
        mean, variance = self.moments(points)
        return np.asarray(log_ndtr(-mean / np.sqrt(variance)))

    def lookahead(self, points: Floats, stream: int, count: int) -> tuple[Floats, Floats]:
        """Return cov(latent means, new results) and cov(new results), both [m, m].

        Each new result averages `count` replications. This model ignores their `stream`.
        """
        features = self._basis(points)
        roots = features @ self._state.covariance_root
        covariance = roots @ roots.T
        chance, slope = _expected_logistic(features @ self._state.weights, covariance.diagonal())
        information = slope if self._events.binary else chance
        return covariance, covariance + np.diag(1 / np.maximum(count * information, 1e-9))

    def estimate(self, points: Floats) -> Floats:
        """Return the mean, its standard error and the noise's deviation [3, m], as scores."""
        features, events = self._basis(points), self._events
        log_odds = features @ self._state.weights
        error = np.linalg.norm(features @ self._state.covariance_root, axis=1)
        low, amount, high = (events.amount(log_odds + z * error) for z in (-1, 0, 1))
        spreads = abs(events.size) * np.stack([(high - low) / 2, np.sqrt(events.variance(amount))])
        return np.vstack([events.usual + events.size * amount, spreads])

    def _fit(
        self, features: Floats, scores: Floats, counts: Floats, start: _FitState | None
    ) -> _FitState:
        """Take damped natural-gradient steps, and update the prior variances after each."""
        events, size = self._events, len(self._basis.centre)
        hits = np.maximum((scores - events.usual) / events.size, 0) * counts
        trials = counts if events.binary else counts + hits
        sds = [CONSTANT_SD, LINEAR_SD / np.sqrt(size), QUADRATIC_SD / np.sqrt(size), SMOOTH_SD]
        assumed = np.square(sds).repeat([1, size, size, features.shape[1] - 1 - 2 * size])
        smooth, prior = slice(1 + 2 * size, None), assumed
        weights, curvature = np.zeros(len(prior)), trials / 8
        weights[0] = events.bound
        prior_mean = weights.copy()
        if start:
            weights, root, prior = start
            variance = np.square(features @ root).sum(axis=1)
            curvature = trials * _expected_logistic(features @ weights, variance)[1]
        for _ in range(MAX_STEPS):
            precision = (features.T * curvature) @ features + np.diag(1 / prior)
            root = lapack.dtrtri(np.linalg.cholesky(precision), lower=True)[0].T
            variance = np.square(features @ root).sum(axis=1)
            chance, slope = _expected_logistic(features @ weights, variance)
            gradient = features.T @ (hits - trials * chance) - (weights - prior_mean) / prior
            step = root @ (gradient @ root)
            length = np.abs(features @ step).max()
            weights = weights + step * DAMPING / max(1, length / MAX_STEP_LENGTH)
            curvature = (curvature + trials * slope) / 2
            squares = np.square(weights - prior_mean) + np.square(root).sum(axis=1)
            prior = (PRIOR_FREEDOM * assumed + squares) / (PRIOR_FREEDOM + 1)
            pooled = PRIOR_FREEDOM * SMOOTH_SD**2 + squares[smooth].sum()
            prior[smooth] = pooled / (PRIOR_FREEDOM + len(squares[smooth]))
            if length < CONVERGED_STEP_LENGTH:
                break
        return _FitState(weights, root, prior)


def fit_rare_events(
    points: Floats,
    scores: Floats,
    streams: Indices | None = None,
    counts: Indices | None = None,
    previous: RareEventModel | None = None,
) -> RareEventModel | None:
    """Model a constraint's scores [n] at points [n, d]. Return None if they are not rare events.

    A score is NaN if unknown. Otherwise it averages `counts` replications, starting at its entry
    in `streams`. A negative stream is shared with no other row.
    """
    known = ~np.isnan(scores)
    sizes = np.ones(known.sum()) if counts is None else counts[known].astype(float)
    if (events := RareEvents.detect(scores[known], sizes)) is None:
        return None
    # Random events are scattered among uneventful results. If a plane separates the two, the
    # output simply rises steeply from a floor.
    large, uneventful = 1 - scores / events.usual >= MIN_EVENT_SIZE, scores == events.usual
    points = clip_to_model_range(points)
    if not events.binary and _linearly_separable(points[large], points[uneventful]):
        return None
    if streams is not None:
        _, stream, sharers = np.unique(streams[known], return_inverse=True, return_counts=True)
        sizes /= 1 + SEED_CORRELATION * (sharers[stream] - 1) * (streams[known] >= 0)
    try:
        with np.errstate(all="ignore"):
            model = RareEventModel(events, points[known], scores[known], sizes, previous)
            return model if np.isfinite(model.estimate(points[known][:1])).all() else None
    except np.linalg.LinAlgError:
        return None


def is_scattered(point: Floats, unusual: Floats, usual: Floats) -> bool:
    """Return whether one of the `unusual` points lies among the `usual` ones, as if by chance.

    A design in a bad region does not. Either it lies further out than every usual point, or a
    plane separates the unusual points around it from the usual ones.
    """
    if (usual == point).all(axis=1).any():
        return True
    within_ranges = (usual.min(axis=0) <= point).all() and (point <= usual.max(axis=0)).all()
    if not within_ranges or ((usual - point) @ (point - usual.mean(axis=0))).max() < 0:
        return False
    usual, unusual = np.unique(usual, axis=0), np.unique(unusual, axis=0)
    to_usual, to_unusual = (np.square(points - point).sum(axis=1) for points in (usual, unusual))
    # Few enough neighbours that a curved edge is flat among them, and enough to surround the point.
    dimension = int((np.ptp(usual, axis=0) > 0).sum())
    radius = np.sort(to_usual)[: 2 + (dimension + 1) * (dimension + 2)][-1]
    return not _linearly_separable(unusual[to_unusual <= radius], usual[to_usual <= radius])


def _linearly_separable(first: Floats, second: Floats) -> bool:
    sides = np.repeat([1.0, -1.0], [len(first), len(second)])
    lifted = np.column_stack([np.vstack([first, second]), np.ones(len(sides))])
    rows, no_cost = sides[:, None] * lifted, np.zeros(lifted.shape[1])
    return bool(linprog(no_cost, rows, -np.ones(len(sides)), bounds=(None, None)).success)


def _expected_logistic(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Return the expected logistic function of normal variables, and its expected slope."""
    chances = expit(mean[:, None] + np.sqrt(variance)[:, None] * _NODES)
    return chances @ _MASSES, (chances * (1 - chances)) @ _MASSES


def _farthest_points(points: Floats, count: int) -> Floats:
    """Choose up to `count` points, starting with the last, each the farthest from those before."""
    chosen, gaps = [len(points) - 1], np.full(len(points), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.square(points - points[chosen[-1]]).sum(axis=1))
        if not gaps.any():
            break
        chosen.append(int(gaps.argmax()))
    return np.asarray(points[chosen])
