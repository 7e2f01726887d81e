"""Fits a person's or a model's formulas to all the recorded outputs that they predict.

Each output gets a factor and an offset beside the formulas' own parameters. A formula that has the
right shape in the wrong units, or that leaves out a fixed cost, is then still of use.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from simwright.core.arrays import Floats
from simwright.core.contract import Result
from simwright.core.problem import MAX_OUTPUT, Problem
from simwright.core.steering import Formulas
from simwright.tools.mechanisms.fit import (
    Fit,
    Sample,
    finite,
    finite_slopes,
    fit_mechanism,
    left_out,
)
from simwright.tools.structured.process import NO_STREAM, TrainingRows, Trend
from simwright.tools.threads import one_blas_thread

# The prior deviations of an output's log factor, and of its offset in units of its spread. They are
# narrow if the formulas have parameters to do that job, and wide for a fixed approximation.
NARROW_CORRECTION, WIDE_CORRECTION = (0.1, 0.2), (1.5, 5.0)
# A full fit has this many starts and steps. The starts are the best of this many draws from the
# prior, each with this share of its deviations.
STARTS, STEPS, DRAWS, START_SPREAD = 2, 10, 32, 0.8
# Between full fits, each new result moves the parameters by this many steps.
UPDATE_STEPS = 2
# What other outputs say about the parameters counts for this share. Their errors are correlated,
# and their formulas may be wrong in ways that the target's is not.
OTHER_OUTPUTS_WEIGHT = 0.3
# The cost of a fit grows with its outputs, so it takes this many, with the study's targets first.
MAX_OUTPUTS = 24
# A fit outside the search takes this many of the latest results.
MAX_ROWS = 400


@dataclass(frozen=True)
class CorrectedFormulas:
    """A `Mechanism` for the `names` among the nodes, whose typical spreads are `spreads` [o].

    The formulas' coordinates come first, then each output's log factor, and then its offset.
    """

    formulas: Formulas
    names: Sequence[str]
    spreads: Floats

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.formulas.size + 2 * len(self.names)

    def values(self, points: Floats, parameters: Floats) -> Floats:
        """Return the outputs [k, o, n] at points [n, d], for parameters [k, size]."""
        nodes = self.formulas.evaluate(points, parameters[:, None, : self.formulas.size])
        factors, offsets = self.corrections(parameters)
        return finite(np.stack([nodes[name] for name in self.names], axis=1) * factors + offsets)

    def linearise(self, points: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """Return the `values`, and their derivatives [k, o, n, size]."""
        own, count, each = self.formulas.size, len(self.names), np.arange(len(self.names))
        values = np.empty((len(parameters), count, len(points)))
        derivatives = np.zeros((*values.shape, self.size))
        for index, row in enumerate(parameters):
            found = self.formulas.jacobian(points, row[:own], self.names)
            values[index], derivatives[index, ..., :own] = found
        (factors, offsets), (factor_sd, offset_sd) = self.corrections(parameters), self._deviations
        values *= factors
        derivatives *= factors[..., None]
        derivatives[:, each, :, own + each] = factor_sd * values.swapaxes(0, 1)
        derivatives[:, each, :, own + count + each] = offset_sd * self.spreads[:, None, None]
        return finite(values + offsets), finite_slopes(derivatives)

    @property
    def _deviations(self) -> tuple[float, float]:
        return NARROW_CORRECTION if self.formulas.size else WIDE_CORRECTION

    def corrections(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return the factors and the offsets, both [k, o, 1]."""
        factors, offsets = np.split(parameters[:, self.formulas.size :, None], 2, axis=1)
        factor_sd, offset_sd = self._deviations
        return np.exp(factor_sd * factors), offset_sd * self.spreads[:, None] * offsets


class FormulaReplica:
    """One set of formulas, refitted as results arrive. `start` is from an earlier fit."""

    def __init__(self, problem: Problem, formulas: Formulas, start: Sequence[float] = ()) -> None:
        self._problem, self.formulas, self._start = problem, formulas, np.array(start, dtype=float)
        self._fitted: tuple[CorrectedFormulas, Fit] | None = None
        self._linearised: Callable[[Floats], tuple[Floats, Floats]] | None = None
        self.sample: Sample | None = None

    @property
    def names(self) -> Sequence[str]:
        """The outputs that the latest fit covered."""
        return self._fitted[0].names if self._fitted else ()

    @property
    def fitted(self) -> tuple[CorrectedFormulas, Fit]:
        """The mechanism and its latest fit. There must be `names`."""
        assert self._fitted, "the caller has checked `names`"
        return self._fitted

    def fit(self, rows: TrainingRows, outputs: Mapping[str, Floats], *, full: bool) -> None:
        """Fit to `outputs` [n] at the rows: from several starts if `full`, or else a little."""
        problem = self._problem
        ordered = dict.fromkeys([*problem.targets, *self.formulas.nodes])
        names = [n for n in ordered if n in self.formulas.nodes and _varies(outputs.get(n))]
        if not (names := names[:MAX_OUTPUTS]):
            self._fitted = None
            return
        values = np.array([outputs[name] for name in names])
        best = np.nanmin(values, axis=1)
        if problem.maximize and names[0] == problem.objective:
            best[0] = np.nanmax(values[0])
        sample = self.sample = Sample.around(rows, values, best)
        if self._fitted and names == self.names:
            mechanism, starts, noise = (
                self.fitted[0],
                self.fitted[1].parameters[None],
                self.fitted[1].noise,
            )
        else:
            mechanism, noise, full = (
                CorrectedFormulas(self.formulas, names, sample.width[:, 0]),
                None,
                True,
            )
            starts = (
                self._start[None]
                if len(self._start) == mechanism.size
                else np.zeros((0, mechanism.size))
            )
        if full:
            starts = np.vstack([starts, _good_draws(mechanism, sample, STARTS - len(starts))])
            # Doubling the noise lets the fit leave a local optimum.
            noise = None if noise is None else 2 * noise
        fit = fit_mechanism(mechanism, sample, starts, STEPS if full else UPDATE_STEPS, noise)
        self._fitted, self._linearised = (mechanism, fit), _linearised(mechanism, fit.parameters)

    def trend(self, weights: Mapping[str, float], known: Callable[[Floats], Floats]) -> Trend:
        """Return the trend of a weighted sum of `names`, plus a `known` function of the points.

        Its prior holds what the other outputs say about the parameters. The objective is never one
        of those, since it includes the results of its parts.
        """
        (mechanism, fit), linearised = self.fitted, self._linearised
        assert linearised, "it comes with the fit"
        row = np.array([weights.get(name, 0.0) for name in mechanism.names])
        others = np.array([n not in weights and n != self._problem.objective for n in self.names])
        identity = np.eye(mechanism.size)
        precision = identity + OTHER_OUTPUTS_WEIGHT * fit.information[others].sum(axis=0)
        root = solve_triangular(
            np.linalg.cholesky(precision), identity, lower=True, check_finite=False
        ).T
        pull = root.T @ (OTHER_OUTPUTS_WEIGHT * fit.score[others].sum(axis=0) - fit.parameters)

        def trend(points: Floats) -> tuple[Floats, Floats, Floats]:
            values, derivatives = linearised(points)
            features = np.tensordot(row, derivatives, 1) @ root
            # A design where a formula is undefined counts as very bad, whatever the weight's sign.
            undefined = (np.abs(values[row != 0]) >= MAX_OUTPUT).any(axis=0)
            total = np.where(undefined, MAX_OUTPUT, row @ values + known(points))
            return total, features @ pull, features

        return trend


@dataclass(frozen=True)
class FittedFormulas:
    """Formulas that were fitted to results, with the Gaussian process left out of it.

    Attributes:
        points: The points [n, d] of the results.
        observed: The values [n] of each fitted output, with NaN where one is missing.
        left_out: Each of those values as the other results predict it.
    """

    mechanism: CorrectedFormulas
    parameters: Floats
    points: Floats
    observed: dict[str, Floats]
    left_out: dict[str, Floats]

    @property
    def coordinates(self) -> Floats:
        """The formulas' own coordinates, without the outputs' factors and offsets."""
        return self.parameters[: self.mechanism.formulas.size]

    @property
    def corrections(self) -> dict[str, tuple[float, float]]:
        """The factor and the offset that each output gets after its formula."""
        factors, offsets = self.mechanism.corrections(self.parameters[None])
        pairs = zip(factors.ravel().tolist(), offsets.ravel().tolist(), strict=True)
        return dict(zip(self.mechanism.names, pairs, strict=True))

    def predict(self, points: Floats) -> dict[str, Floats]:
        """Return each fitted output [m] at points [m, d]."""
        with np.errstate(all="ignore"):
            values = self.mechanism.values(points, self.parameters[None])[0]
        return dict(zip(self.mechanism.names, values, strict=True))

    def relative_error(self, name: str) -> float:
        """Return an output's mean absolute left-out error, divided by that of its median."""
        observed = self.observed[name]
        error = np.nanmean(np.abs(self.left_out[name] - observed))
        return float(error / np.nanmean(np.abs(np.nanmedian(observed) - observed)))


@one_blas_thread()
def fit_formulas(
    problem: Problem, formulas: Formulas, results: Sequence[Result], start: Sequence[float] = ()
) -> FittedFormulas | None:
    """Fit formulas to results. Return None if they predict no output that varies, or cannot fit.

    `start` may be the `coordinates` of one of their `ReplicaScore`s.
    """
    usable = [result for result in results if result.ok][-MAX_ROWS:]
    points, outputs = problem.table(usable)
    streams = [NO_STREAM if r.request.stream is None else r.request.stream for r in usable]
    rows = TrainingRows(
        points, points[:, :0], np.array(streams), np.ones(len(usable), dtype=np.intp)
    )
    replica = FormulaReplica(problem, formulas, start)
    try:
        with np.errstate(all="ignore"):
            replica.fit(rows, outputs, full=True)
            if not replica.names or replica.sample is None:
                return None
            mechanism, fit = replica.fitted
            predicted = left_out(mechanism, replica.sample, fit)
    except np.linalg.LinAlgError:
        return None
    observed = {name: outputs[name] for name in replica.names}
    by_name = dict(zip(replica.names, predicted, strict=True))
    return FittedFormulas(mechanism, fit.parameters, points, observed, by_name)


def _varies(values: Floats | None) -> bool:
    return values is not None and len(np.unique(values[~np.isnan(values)])) > 1


def _good_draws(mechanism: CorrectedFormulas, sample: Sample, count: int) -> Floats:
    """Return the `count` that fit best, among the prior's centre and draws from the prior."""
    draws = np.random.default_rng(len(sample.points)).standard_normal((DRAWS, mechanism.size))
    draws *= START_SPREAD
    draws[0] = 0.0
    residuals = sample.residuals(mechanism.values(sample.points, draws))
    misfit = np.log(np.abs(residuals).sum(axis=-1) + 1e-9).sum(axis=-1)
    return np.asarray(draws[misfit.argsort(kind="stable")[:count]])


def _linearised(
    mechanism: CorrectedFormulas, parameters: Floats
) -> Callable[[Floats], tuple[Floats, Floats]]:
    """Return the function from points to values [o, m] and derivatives [o, m, p].

    It remembers its latest answer, because each part of the objective asks about the same points.
    """
    latest: dict[bytes, tuple[Floats, Floats]] = {}

    def linearised(points: Floats) -> tuple[Floats, Floats]:
        if (key := points.tobytes()) not in latest:
            with np.errstate(all="ignore"):
                values, derivatives = mechanism.linearise(points, parameters[None])
            latest.clear()
            latest[key] = values[0], derivatives[0]
        return latest[key]

    return linearised
