"""Online selection: simulating in one context, with the offline prediction as the prior.

SAMPLE (Goodwin, Xu, Celik and Chen, 2024) conditions a normal prior on the replications. Departure:
a normal prior that is wrong and confident takes very many replications to move, so here each
design's prior is a scale mixture of normals. The designs share a base scale, which says how far the
predictions can be trusted in this context, and any one design may have a wider scale than that.
Replications are allocated by the knowledge gradient.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtrc

from simwright.core.arrays import Flags, Floats
from simwright.tools.confirmation.failures import FALSE_ALARM
from simwright.tools.contexts.observations import (
    FAILURES_TO_GIVE_UP,
    PRIOR_VARIANCE_DOF,
    PairStatistics,
)
from simwright.tools.contexts.prediction import MIN_VARIANCE, LossPrediction, knowledge_gradient

# Each scale of the mixture has three times the standard deviation of the one before.
_SCALES = np.arange(9)
_VARIANCE_FACTORS = 9.0**_SCALES
# The prior of the base scale. It falls faster than the deviations grow, or the widest scale alone
# would decide what is simulated.
_BASE_PRIOR = 0.15**_SCALES / (0.15**_SCALES).sum()
# The prior of a design's scale, given the base scale [base, design's].
_SCALE_PRIOR = np.triu(0.1 ** np.abs(_SCALES - _SCALES[:, None]))
_SCALE_PRIOR /= _SCALE_PRIOR.sum(1, keepdims=True)
# One replication alone may be unable to change the choice, so blocks of these sizes are valued too.
_BLOCK_SIZES = np.array([1.0, 3.0, 10.0, 30.0])[:, None, None]
# Whatever the prior says, each design gets sqrt(n / this) replications, where n is their average.
_FORCED_SAMPLING_DELAY = 6
# Replications that show less than this share of the expected variance have met no rare event yet.
_QUIET_SHARE = 0.01


@dataclass(frozen=True)
class ContextPick:
    """The chosen design's index, its expected loss, and its probability of being the best."""

    design: int
    loss: float
    standard_error: float
    probability: float


def pick_from_prior(prior: LossPrediction, design: int | None = None) -> ContextPick:
    """Pick the best design, or the given one, for a prediction of one context."""
    best = int(prior.best[0]) if design is None else design
    loss, error = float(prior.means[0, best]), float(prior.standard_errors[0, best])
    return ContextPick(best, loss, error, float(prior.pcs(np.array([best]))[0]))


@dataclass(frozen=True)
class _MixturePosterior:
    """Each design's expected loss as a mixture of normals. The first three are [designs, scales].

    `noise` is a replication's variance, and `shared` what the common error adds to each variance.
    """

    weights: Floats
    means: Floats
    variances: Floats
    noise: Floats
    shared: Floats

    @property
    def mean(self) -> Floats:
        return np.asarray((self.weights * self.means).sum(1))


class OnlineSelection:
    """Chooses what to simulate next, and the best design so far. `prior` has one context."""

    def __init__(self, prior: LossPrediction, *, deterministic: bool = False) -> None:
        means = prior.means[0]
        self.prior, self.deterministic = prior, deterministic
        self.stats, self.pending = PairStatistics(len(means)), np.zeros(len(means))
        self._allowed = np.isfinite(prior.losses[0])
        self._less_reliable: Flags = np.zeros(len(means), dtype=bool)
        # The widest scale must span the gaps between designs, however sure the prediction was.
        floor = max(1e-7 * float(np.median((means - means.min()) ** 2)), MIN_VARIANCE)
        self._prior_variances = np.maximum(prior.error_variances[0], floor)

    @property
    def eligible(self) -> Flags:
        """The designs that are not given up, offline or here, and fail no more than others."""
        return np.asarray(self._allowed & ~self.stats.excluded & ~self._less_reliable)

    def ask(self) -> int | None:
        """Return the design to simulate, or None if there is nothing more to learn for now."""
        eligible, counts = self.eligible, self.stats.counts + self.pending
        candidates = eligible & (counts == 0) if self.deterministic else eligible
        if not candidates.any() or (eligible.sum() == 1 and counts[eligible].all()):
            return None
        if (design := self._next_design(candidates)) is not None:
            self.pending[design] += 1
        return design

    def tell(self, design: int, loss: float | None) -> None:
        """Record the result of a replication that `ask` chose. The loss is None if it failed."""
        self.pending[design] -= 1
        self.stats.add(design, loss)
        if self.stats.failures.max() >= FAILURES_TO_GIVE_UP:
            self._less_reliable = self._compare_failure_rates()

    def recall(self, stats: PairStatistics) -> None:
        """Start from the statistics [designs] of earlier decisions in this context."""
        self.stats = stats
        if stats.failures.max() >= FAILURES_TO_GIVE_UP:
            self._less_reliable = self._compare_failure_rates()

    def cancel(self, design: int) -> None:
        """Forget a replication that `ask` chose but that could not run."""
        self.pending[design] -= 1

    def pick(self) -> ContextPick:
        """Pick the design with the least expected loss, avoiding one that has only ever failed."""
        if (posterior := self.posterior()) is self.prior:
            return pick_from_prior(posterior)
        return pick_from_prior(posterior, self._best_design(posterior))

    def posterior(self) -> LossPrediction:
        """Return the prediction, given the results so far."""
        stats, eligible = self.stats, self.eligible
        if not (stats.counts * eligible).any():
            return self.prior
        eligible &= (stats.counts > 0) | (stats.failures < 2)
        mixture = self._posterior()
        means = mixture.mean
        squares = mixture.variances + (mixture.means - means[:, None]) ** 2
        return replace(
            self.prior,
            means=means[None],
            error_variances=(mixture.weights * squares).sum(1)[None],
            shared_variances=mixture.shared[[np.where(eligible, means, np.inf).argmin()]],
            usable=eligible[None],
        )

    def _next_design(self, candidates: Flags) -> int | None:
        counts = self.stats.counts + self.pending
        minimum = math.isqrt(int(counts.sum() / (_FORCED_SAMPLING_DELAY * self.eligible.sum())))
        if (neglected := candidates & (counts < np.maximum(minimum, self._tries_to_match()))).any():
            return int(np.where(neglected, self.prior.means[0], np.inf).argmin())
        return int(np.where(candidates, self._knowledge_gradients(), -1).argmax())

    def _best_design(self, posterior: LossPrediction) -> int:
        return int(posterior.best[0])

    def _compare_failure_rates(self) -> Flags:
        """Mark the designs that clearly fail more often than the most reliable one.

        The test is the binomial bound on Fisher's. The exact one would import `scipy.stats`, which
        takes longer than many a deadline.
        """
        tries, failures = self.stats.tries, self.stats.failures.astype(int)
        rates = np.where(self.stats.given_up | (tries == 0), np.inf, (failures + 1) / (tries + 2))
        rival = int(rates.argmin())
        shares = tries / np.maximum(tries + tries[rival], 1)
        p_values = bdtrc(failures - 1, failures + failures[rival], shares)
        return np.asarray((p_values <= FALSE_ALARM) & np.isfinite(rates[rival]))

    def _tries_to_match(self) -> Floats:
        """Return the tries that each design needs to show whether the leader fails more than it.

        Once the leader has failed twice, the best design with no failure needs as many as it had.
        """
        stats, needed = self.stats, np.zeros(len(self.pending))
        if stats.failures.max() < 2 or self.deterministic:
            return needed
        means = np.where(self.eligible, self._posterior().mean, np.inf)
        leader, never_failed = means.argmin(), np.where(stats.failures == 0, means, np.inf)
        if stats.failures[leader] >= 2 and np.isfinite(never_failed.min()):
            needed[never_failed.argmin()] = stats.tries[leader]
        return needed

    def _noise_variances(self) -> Floats:
        """Shrink each sample variance towards the prior's, scaled by how far that is off here."""
        squares, dof, prior_dof = self.stats.squares, self.stats.dof, PRIOR_VARIANCE_DOF
        expected = np.maximum(self.prior.noise_variances[0], MIN_VARIANCE)
        ratio = ((squares / expected).sum() + prior_dof) / (dof.sum() + prior_dof)
        noise: Floats = (squares + prior_dof * ratio * expected) / (dof + prior_dof)
        quiet = squares <= _QUIET_SHARE * expected * dof * (dof > 2)
        if (quiet & (dof > 0)).any():
            return np.where(quiet, np.maximum(noise, expected), noise)
        return noise

    def _posterior(self) -> _MixturePosterior:
        stats, predicted, noise = self.stats, self.prior.means[0], self._noise_variances()
        seen, sampling = stats.counts > 0, noise / np.maximum(stats.counts, 1)
        # First the error that is common to all designs.
        precision = seen / (self._prior_variances + sampling)
        shared_prior = max(float(self.prior.shared_variances[0]), MIN_VARIANCE)
        shared = 1 / (1 / shared_prior + precision.sum())
        centres = predicted + shared * (precision @ (stats.means - predicted))
        # Then the weight of each design's scales, with the base scale summed out.
        residuals = (seen * (stats.means - centres))[:, None]
        variances = self._prior_variances[:, None] * _VARIANCE_FACTORS
        total = variances + sampling[:, None]
        logs = -0.5 * seen[:, None] * (residuals**2 / total + np.log(total))
        likelihoods = np.exp(logs - logs.max(1, keepdims=True)) + 1e-200
        by_base = likelihoods @ _SCALE_PRIOR.T
        base_logs = np.log(_BASE_PRIOR) + np.log(by_base).sum(0)
        weights = likelihoods * ((np.exp(base_logs - base_logs.max()) / by_base) @ _SCALE_PRIOR)
        weights /= weights.sum(1, keepdims=True)
        prior_weights = np.where(seen[:, None], sampling[:, None] / total, 1)
        return _MixturePosterior(
            weights=weights,
            means=centres[:, None] + (1 - prior_weights) * residuals,
            variances=variances * prior_weights,
            noise=noise,
            shared=shared * (weights * prior_weights).sum(1) ** 2,
        )

    def _knowledge_gradients(self) -> Floats:
        """Return each design's knowledge gradient per replication, at its best block size."""
        if len(self.pending) < 2:
            return np.zeros(1)
        mixture = self._posterior()
        means = np.where(self.eligible, mixture.mean, 1e150)
        first, second = np.partition(means, 1)[:2]
        gaps = mixture.means - np.where(means == first, second, first)[:, None]
        variances = 1 / (1 / mixture.variances + (self.pending / mixture.noise)[:, None])
        changes = variances / np.sqrt(variances + mixture.noise[:, None] / _BLOCK_SIZES)
        gains = (mixture.weights * knowledge_gradient(gaps, changes)).sum(2)
        return np.asarray((gains / _BLOCK_SIZES[..., 0]).max(0))
