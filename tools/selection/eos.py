"""EOS: epsilon optimal sampling (Goodwin, Xu, Chen and Celik), with or without predictors.

An alternative's stability is the probability that one more replication of it leaves the leader in
place (equation 3), plus beta times each predictor's probability that the leader is better (6).
Epsilon is the share of alternatives that are at least as stable as OCBA's choice (5). That choice
is sampled with probability epsilon, and otherwise the least stable alternative is.

Departures:
- The t distribution has L_i - 1 degrees of freedom. The printed l_i - 1 would be zero.
- Stabilities round to one, so their tails are compared, each as a normal deviate by Wallace's
  formula. That is accurate to a few percent, and far quicker than the t distribution.
- The leader is compared with the runner-up in a predictor's term too, as it is in equation 3.
- Equation 7 divides a gap by a variance, so it depends on the output's units. That is the form
  "paper". The form "standard-error" divides by the square root of that variance.
- A batch is allocated one replication at a time, against the pending counts.

Most of an allocation's time is the overhead of NumPy calls. So this rule works on one run at a
time, with plain numbers where it can, and looks up whatever depends only on a count.
"""

import math

import numpy as np
from scipy.special import ndtr

from simwright.core.arrays import Floats, Indices
from simwright.tools.selection.allocation import TIE, AllocationRule
from simwright.tools.selection.estimates import SampleStatistics, normal_deviates

# Counts below this are looked up.
_TABLE_COUNTS = 4096


class EosRule(AllocationRule):
    """Epsilon optimal sampling. `predictions` are losses [runs, predictors, alternatives]."""

    def __init__(
        self, rng: np.random.Generator, predictions: Floats | None = None, *, form: str = "paper"
    ) -> None:
        self._rng, self._form = rng, form
        self._predictions = [] if predictions is None else [[*run] for run in predictions]
        self._table = _count_terms(np.arange(_TABLE_COUNTS, dtype=np.float64))

    def allocate(self, samples: SampleStatistics, count: int) -> Indices:
        """Choose each replication at random between OCBA's choice and the least stable one."""
        normals = self._rng.standard_normal(samples.means.shape) if self._predictions else None
        draws = self._rng.random((count, samples.runs)).T.tolist()
        variances, chosen = samples.positive_variances(), []
        for run in range(samples.runs):
            chosen.append(self._allocate_run(samples, run, variances[run], normals, draws[run]))
        return np.array(chosen)

    def _allocate_run(
        self,
        samples: SampleStatistics,
        run: int,
        variances: Floats,
        normals: Floats | None,
        draws: list[float],
    ) -> list[np.intp]:
        """Return one run's next alternatives, one for each of the uniform `draws`."""
        means, counts, size = samples.means[run], samples.counts[run], samples.size
        if counts[counts.argmax()] < _TABLE_COUNTS:
            terms = self._table.take(counts.astype(np.intp), axis=1)
        else:
            terms = _count_terms(counts)
        factors, inverse_dof, inverse_counts, ones = terms[0], terms[1], terms[2], terms[3]
        allocated, competing, eligible = counts + samples.pending[run], means, ones
        if samples.excluded is not None:
            eligible = ones - samples.excluded[run]
            competing, size = np.where(eligible, means, np.inf), int(eligible.sum())
        leader = competing.argmin()
        gaps = competing - means[leader]
        gaps[leader] = np.inf
        runner_up, ratios = gaps.argmin(), gaps * gaps / variances
        lead, errors = gaps[runner_up], variances * inverse_counts

        shares = _ocba_weights(ratios, variances, errors, leader)
        deficits = shares * ((allocated.dot(eligible) + len(draws)) / shares.dot(ones)) - allocated
        ratios[leader] = lead * lead / variances[leader]
        ratios *= inverse_dof
        instability = tails = _tails(factors, ratios, allocated + ones)  # Equation 3.
        if normals is not None:
            drawn = means + np.sqrt(errors) * normals[run]
            predicted = _probabilities_ahead(self._predictions[run], drawn, counts, leader)
            predicted[leader] = predicted[runner_up]
            scale = errors[leader] if self._form == "paper" else math.sqrt(errors[leader])
            predicted *= math.exp(-lead / scale)  # Equation 7.
            instability = ndtr(tails) + predicted  # Equation 6.
        if samples.excluded is not None:
            deficits[samples.excluded[run]] = instability[samples.excluded[run]] = -np.inf

        chosen: list[np.intp] = []
        for draw in draws:
            if chosen:
                allocated[last := chosen[-1]] += 1
                deficits[last] -= 1
                tails[last] = _tails(factors[last], ratios[last], allocated[last] + 1)
                if normals is not None:
                    instability[last] = ndtr(tails[last]) + predicted[last]
            ocba = deficits.argmax()
            # Where a stability rounds to one, the tails still tell the alternatives apart.
            scores = instability if instability[ocba] else np.where(instability, instability, tails)
            as_stable = size - np.count_nonzero(scores > scores[ocba])
            chosen.append(scores.argmax() if draw * size >= as_stable else ocba)  # Equation 5.
        return chosen


def _ocba_weights(ratios: Floats, variances: Floats, errors: Floats, leader: np.intp) -> Floats:
    """Return `ocba_shares` for one run, unscaled. `ratios` are squared gaps over variances."""
    if ratios[ratios.argmin()] <= TIE:
        ratios = np.where(ratios <= TIE, (errors + errors[leader]) / variances, ratios)
    weights: Floats = np.reciprocal(ratios)
    weights[leader] = math.sqrt(weights.dot(weights / variances) * variances[leader]) + 1e-300
    return weights


def _tails(factors: Floats, ratios: Floats, new_counts: Floats) -> Floats:
    """Return the normal deviates of the probability that one more replication changes the leader.

    `ratios` are the squared gaps, over the variances and their degrees of freedom.
    """
    tails: Floats = factors * np.sqrt(np.log1p(ratios * (new_counts * new_counts)))
    return tails


def _probabilities_ahead(
    predictors: list[Floats], drawn: Floats, counts: Floats, leader: np.intp
) -> Floats:
    """Sum the predictors' probabilities that each rival beats the leader.

    A predictor's mean squared error is taken against the `drawn` means.
    """
    parts: list[Floats] = []
    for predictions in predictors:
        errors = predictions - drawn
        if not counts[counts.argmin()]:
            errors = errors[counts > 0]
        # A difference of two predictions has twice the mean squared error.
        deviation = math.sqrt(2 * errors.dot(errors) / len(errors) + 1e-300)
        parts.append(ndtr((predictions[leader] - predictions) / deviation))
    return sum(parts[1:], parts[0])


def _count_terms(counts: Floats) -> Floats:
    """Return rows of the factor in Wallace's formula, one over the dof and the count, and ones.

    A product with the ones is quicker than a sum.
    """
    dof = np.maximum(counts - 1, 1)
    factors = -normal_deviates(dof * (math.e - 1), dof)
    return np.array([factors, 1 / dof, 1 / np.maximum(counts, 1), np.ones_like(counts)])
