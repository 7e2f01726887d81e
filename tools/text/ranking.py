"""Estimates each candidate's expected score from trials on partly shared cases.

The model is `score = candidate + case + noise`, with all three normal. Cases thus drop out of a
comparison as far as they are shared, and candidates that ran on different cases remain comparable.

A candidate is its parent plus a step. The steps have a common mean and a common spread, which are
learned. So a lucky start on a few cases is discounted, the more so if most revisions have changed
little, and a revision's trials also say something about its parent.

The spreads of the steps and of the cases, relative to the noise, are chosen from a grid by their
marginal likelihood.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.problem import MAX_OUTPUT
from simwright.core.text import Candidate, Score

# Variances of a step and of a case, as multiples of the noise's. The largest serve exact scores.
_STEP_VARIANCES = np.array([0.03, 0.1, 0.3, 1, 3, 10, 100, 1e4])
_CASE_VARIANCES = np.array([0.1, 1, 10, 100, 1e4])
# Until the trials say otherwise, a step's variance is about this, within a few powers of e.
_USUAL_STEP_VARIANCE, _LOG_SPREAD = 0.5, 1.5
# Prior variances as multiples of a step's: of the start, of the steps' common mean, and of a step
# that tunes the numbers, which may be far larger than a change of wording.
_START, _COMMON_STEP, _TUNING_STEP = 1e6, 0.25, 10.0
# Results are rounded to this many places, so that every processor breaks ties in the same way.
_PLACES = 7
_LEAST_VARIANCE = 1e-10

Scores = Sequence[Mapping[int, Score]]


@dataclass(frozen=True)
class Ranking:
    """The posterior of the candidates' expected scores, in a unit in which higher is better.

    Attributes:
        means: The posterior means [c].
        covariance: Their covariance [c, c].
        feasible: Each candidate's probability [c] of meeting the limits on outputs.
        excess: How far [c] it seems to be beyond them, in standard deviations.
        centre: The objective's value at a mean of 0.
        scale: The objective's change for a mean of 1. It is negative if that is minimised.
        variances: The variance of a step and of a case, as multiples of the noise's.
    """

    means: Floats
    covariance: Floats
    feasible: Floats
    excess: Floats
    centre: float
    scale: float
    variances: tuple[float, float] | None

    def value(self, candidate: int) -> float:
        """Return a candidate's estimate in the objective's own units."""
        return self.centre + self.scale * float(self.means[candidate])

    def best(self, among: Sequence[int]) -> int:
        """Return the best candidate that meets the limits, or the closest. Ties go to the first."""
        return max(among, key=lambda c: (-self.excess[c], self.means[c], -c))

    def threats(self, leader: int) -> tuple[Floats, Floats]:
        """Return each candidate's chance [c] of beating the leader, and its expected gain [c]."""
        variances = np.diag(self.covariance)
        apart = variances + variances[leader] - 2 * self.covariance[leader]
        errors = np.sqrt(apart.clip(_LEAST_VARIANCE))
        z = (self.means - self.means[leader]) / errors
        chance = _normal_cdf(z)
        gain = errors * (z * chance + np.exp(-z * z / 2) / math.sqrt(2 * math.pi))
        if self.excess[leader]:
            chance = gain = np.ones_like(chance)
        return (chance * self.feasible).round(_PLACES), (gain * self.feasible).round(_PLACES)


def rank(
    candidates: Sequence[Candidate],
    scores: Scores,
    *,
    maximize: bool,
    exact: bool = False,
    variances: tuple[float, float] | None = None,
) -> Ranking:
    """Fit the model to each candidate's scores by case. `exact` scores are taken as they are.

    An earlier ranking's `variances` save the time that it takes to choose them.
    """
    values, centre, scale = _standardised(scores, 1.0 if maximize else -1.0)
    if exact:
        means, covariance = np.nansum(values, axis=1), np.zeros((len(scores), len(scores)))
    else:
        grid = np.array(variances)[:, None] if variances else (_STEP_VARIANCES, _CASE_VARIANCES)
        means, covariance, variances = _posterior(candidates, values, grid[0], grid[1])
        means = means.round(_PLACES)
    return Ranking(means, covariance, *_feasibility(scores), centre, scale, variances)


def _standardised(scores: Scores, sign: float) -> tuple[Floats, float, float]:
    """Return the scores [candidate, case], with NaN where there is none, and their centre and unit.

    A failure counts as a standard deviation below the worst score.
    """
    columns = {case: k for k, case in enumerate(dict.fromkeys(k for own in scores for k in own))}
    values = np.full((len(scores), len(columns)), np.nan)
    failed = np.zeros(values.shape, dtype=bool)
    for row, own in enumerate(scores):
        for case, score in own.items():
            if score.value is None:
                failed[row, columns[case]] = True
            else:
                values[row, columns[case]] = score.value
    values = values.clip(-MAX_OUTPUT, MAX_OUTPUT)
    worked = values[~np.isnan(values)]
    centre, spread = (float(worked.mean()), float(worked.std())) if len(worked) else (0.0, 0.0)
    scale = sign * (spread if spread > 1e-12 * abs(centre) else 1.0)
    values = (values - centre) / scale
    values[failed] = np.nanmin(values, initial=0.0) - 1
    return values, centre, scale


def _posterior(
    candidates: Sequence[Candidate], values: Floats, of_step: Floats, of_case: Floats
) -> tuple[Floats, Floats, tuple[float, float]]:
    """Return the means [c] and the covariance [c, c], under the likeliest of these variances."""
    ran, y = (~np.isnan(values)).astype(float), np.nan_to_num(values)
    size, count = len(candidates), ran.sum()
    # `lineage[c, a]` is 1 if a is c or one of its ancestors, so that means = lineage @ steps.
    lineage = np.eye(size)
    for row, candidate in enumerate(candidates):
        if candidate.parent is not None:
            lineage[row] += lineage[candidate.parent]
    reworded = np.array([candidate.variable is not None for candidate in candidates], dtype=float)
    own = np.where(reworded, 1.0, _TUNING_STEP)
    own[0] = _START
    prior = np.linalg.inv(np.diag(own) + _COMMON_STEP * np.outer(reworded, reworded))

    # The cases' effects are integrated out, for each of their variances [v].
    per_case, totals = ran.sum(axis=0), y.sum(axis=0)
    weights = of_case[:, None] / (1 + of_case[:, None] * per_case)
    in_cases = lineage.T @ ran
    information = (lineage.T * ran.sum(axis=1)) @ lineage - (
        in_cases * weights[:, None]
    ) @ in_cases.T
    evidence = lineage.T @ y.sum(axis=1) - (weights * totals) @ in_cases.T
    squares = np.square(y).sum() - weights @ np.square(totals)

    # The first axis is now the step's variance [s], and the second the case's.
    precision = information + prior / of_step[:, None, None, None]
    steps = np.linalg.solve(precision, evidence[None, :, :, None])[..., 0]
    noise = ((squares - (steps * evidence).sum(axis=-1)) / max(count - 1, 1)).clip(_LEAST_VARIANCE)
    log_steps = np.log(of_step)[:, None]
    deviance = (
        (count - 1) * np.log(noise)
        + np.linalg.slogdet(precision)[1]
        + (size - 1) * log_steps
        + np.log1p(of_case[:, None] * per_case).sum(axis=1)
        + np.square((log_steps - math.log(_USUAL_STEP_VARIANCE)) / _LOG_SPREAD)
    )
    best = np.unravel_index(deviance.round(_PLACES - 3).argmin(), deviance.shape)
    covariance = noise[best] * lineage @ np.linalg.solve(precision[best], lineage.T)
    return lineage @ steps[best], covariance, (float(of_step[best[0]]), float(of_case[best[1]]))


def _feasibility(scores: Scores) -> tuple[Floats, Floats]:
    """Return each candidate's probability [c] of meeting all limits, and its excess [c]."""
    samples = [np.array([s.excess for s in own.values() if s.excess]) for own in scores]
    if not (known := [sample for sample in samples if len(sample)]):
        return np.ones(len(scores)), np.zeros(len(scores))
    residuals = np.vstack([sample - sample.mean(axis=0) for sample in known])
    noise = np.sqrt(np.square(residuals).sum(axis=0) / max(len(residuals) - len(known), 1))
    spread = np.vstack(known).std(axis=0) + _LEAST_VARIANCE
    feasible, excess = np.zeros(len(scores)), np.full(len(scores), math.inf)
    for row, sample in enumerate(samples):
        if len(sample):
            means, errors = sample.mean(axis=0), noise / math.sqrt(len(sample))
            chances = np.where(errors > 0, _normal_cdf(-means / (errors + 1e-300)), means <= 0)
            feasible[row], excess[row] = chances.prod(), (means.clip(0) / spread).sum()
    return feasible, excess.round(_PLACES)


def _normal_cdf(z: Floats) -> Floats:
    return np.array([math.erfc(-value / math.sqrt(2)) / 2 for value in z.tolist()])
