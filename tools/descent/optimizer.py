"""Adapts the descent algorithms to the `Optimizer` contract, and builds each from its settings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.contract import Recommendation, Request, Result
from simwright.core.descent import DescentCall, DescentStep
from simwright.core.errors import InputError, SimulatorError
from simwright.core.problem import Problem
from simwright.core.wording import counted
from simwright.tools.descent.config import (
    PRESETS,
    DescentConfig,
    PointSample,
    SurrogatePreset,
    average_and_error,
)
from simwright.tools.descent.differences import CentralDifferences
from simwright.tools.descent.encoder import DescentEncoder
from simwright.tools.descent.lgso import SurrogateDescent
from simwright.tools.descent.policy import variable_signature
from simwright.tools.descent.policy_file import parse_policy
from simwright.tools.descent.rules import AdaptiveRule, FixedIntervalRule
from simwright.tools.descent.settings import (
    DescentSettings,
    EnsembleSettings,
    PolicySettings,
    SurrogateSettings,
)
from simwright.tools.descent.surrogate import check_differentiable


class DescentAlgorithm(Protocol):
    """The interface of L-GSO and its baselines. They work on vectors, a whole call at a time."""

    config: DescentConfig
    design: Floats

    @property
    def stop(self) -> str | None:
        """Why the algorithm has ended, or None if it has not."""

    def ask(self) -> Floats | None:
        """Return the next call's points [M, d], or None at the end."""

    def tell(self, samples: Sequence[PointSample | None]) -> None:
        """Learn from the samples of those points, in order. None marks a failure."""

    def recommend(self) -> Floats:
        """Return the design to use."""


class DescentOptimizer:
    """Requests a call's points, and tells the algorithm once all are back, in any order.

    It learns only from the results that it asked for. Earlier results affect only its start.
    `calls` has a record of each finished call, for the journal.
    """

    reads_arrays = True

    def __init__(
        self, problem: Problem, encoder: DescentEncoder, algorithm: DescentAlgorithm
    ) -> None:
        self.calls: list[DescentCall] = []
        self._problem, self._encoder, self._algorithm = problem, encoder, algorithm
        self._preset = algorithm.preset if isinstance(algorithm, SurrogateDescent) else None
        self._column_counts: dict[str, int] = {}
        self._start_call()

    @property
    def call_size(self) -> int:
        """The number of replications in the next call, or 0 at the end."""
        return len(self._requests)

    @property
    def target(self) -> float | None:
        """The objective at which the descent stops, from its settings or its policy."""
        target = self._algorithm.config.target
        return None if target is None else self._problem.sign * target

    def ask(self, limit: int) -> Sequence[Request]:
        """Return up to `limit` more of the current call's points."""
        requests = self._requests[self._issued : self._issued + max(limit, 0)]
        self._issued += len(requests)
        return requests

    def tell(self, results: Sequence[Result]) -> None:
        """Record results. A call's last result triggers the fit and the steps that follow."""
        for result in results:
            if waiting := [index for index in range(self._issued) if index not in self._results]:
                # A journal from another machine may hold designs that differ in the last digit.
                matches = (i for i in waiting if self._requests[i].design == result.request.design)
                self._results[next(matches, waiting[0])] = result
        if self._requests and len(self._results) == len(self._requests):
            try:
                self._finish_call()
            except InputError as error:
                raise SimulatorError(f"No surrogate can be fitted, since {error}") from None

    def recommend(self) -> Recommendation:
        """Return the algorithm's recommended design."""
        return Recommendation(self._encoder.decode(self._algorithm.recommend()))

    def check_samples(self, arrays: Mapping[str, Floats]) -> None:
        """Raise `InputError` if the fit differentiates the loss, and it has no gradient here."""
        config = self._encoder.config
        outputs = self._encoder.sample(config.start, arrays).outputs
        if self._preset and self._preset.fit != "loss" and config.loss and outputs is not None:
            check_differentiable(config.loss, outputs)

    def _start_call(self) -> None:
        points = self._algorithm.ask()
        designs = [] if points is None else map(self._encoder.decode, points)
        self._requests = [Request(design) for design in designs]
        self._results: dict[int, Result] = {}
        self._issued = 0

    def _finish_call(self) -> None:
        encoder, algorithm = self._encoder, self._algorithm
        trace = algorithm.trace if isinstance(algorithm, SurrogateDescent) else []
        centre, earlier_steps = self._requests[0].design, len(trace)
        samples = [self._sample(self._results[index]) for index in range(self.call_size)]
        if flat := not self.calls and _is_flat(samples):
            self._requests = []
        else:
            algorithm.tell(samples)
            self._start_call()
        value = error = None
        if samples[0] is not None:
            value, error = average_and_error(samples[0].losses, encoder.config.average)
        sign = self._problem.sign
        self.calls.append(
            DescentCall(
                centre=encoder.values(encoder.encode(centre)).tolist(),
                value=None if value is None else sign * value,
                error=None if error is None or np.isnan(error) else error,
                replications=len(samples),
                steps=[
                    DescentStep(
                        design=encoder.values(step.design).tolist(),
                        value=sign * step.value if np.isfinite(step.value) else None,
                    )
                    for step in trace[earlier_steps:]
                ],
                due=self.call_size,
                stop="flat" if flat else algorithm.stop or "",
            )
        )

    def _sample(self, result: Result) -> PointSample | None:
        if not result.ok:
            return None
        arrays = result.arrays or {"losses": np.array([result.values[self._problem.objective]])}
        sample = self._encoder.sample(self._encoder.encode(result.request.design), arrays)
        if self._preset:
            self._check_columns("inputs", sample.inputs)
            self._check_columns("simulate", None if self._preset.fit == "loss" else sample.outputs)
        return sample

    def _check_columns(self, function: str, rows: Floats | None) -> None:
        count = 0 if rows is None else rows.shape[1]
        if (first := self._column_counts.setdefault(function, count)) != count:
            raise InputError(
                f"{function} returned {counted(first, 'column')} at first, and then {count}. "
                "Return the same columns every time."
            )


def _is_flat(samples: Sequence[PointSample | None]) -> bool:
    """Return whether every point worked and gave the same loss, so nothing can be learned."""
    losses = [sample.losses for sample in samples if sample is not None]
    return len(losses) == len(samples) and not np.ptp(np.concatenate(losses))


def surrogate_preset(problem: Problem, settings: SurrogateSettings) -> SurrogatePreset:
    """Return the preset that the settings describe. Raise `InputError` if it cannot be fitted."""
    preset = replace(PRESETS[settings.preset], members=settings.members, fit=settings.fit)
    _check_fit(problem, preset)
    return preset


def _check_fit(problem: Problem, preset: SurrogatePreset) -> None:
    if preset.fit != "loss" and not problem.descent.samples:
        raise InputError(
            f'fit = "{preset.fit}" learns from raw outputs, and the simulator gives only its '
            'objective. Use fit = "loss", or write the simulator as a simwright.Sampled.'
        )


def build_lgso(problem: Problem, settings: EnsembleSettings, seed: int) -> DescentOptimizer:
    """Build L-GSO or L-GSO-E, which call at a fixed interval."""
    encoder, preset = DescentEncoder(problem, settings), surrogate_preset(problem, settings)
    descent = SurrogateDescent(encoder.config, FixedIntervalRule(settings.every), seed, preset)
    return DescentOptimizer(problem, encoder, descent)


def build_adaptive(problem: Problem, settings: SurrogateSettings, seed: int) -> DescentOptimizer:
    """Build the default descent, which steps within a trust region."""
    encoder, preset = DescentEncoder(problem, settings), surrogate_preset(problem, settings)
    descent = SurrogateDescent(encoder.config, AdaptiveRule(), seed, preset)
    return DescentOptimizer(problem, encoder, descent)


def build_with_policy(problem: Problem, settings: PolicySettings, seed: int) -> DescentOptimizer:
    """Build L-GSO-E with a trained call policy. Raise `InputError` if the policy does not fit."""
    encoder, name = DescentEncoder(problem, settings), settings.policy
    if name is None or name not in problem.descent.policies:
        raise InputError(
            'lgso-policy needs a policy. Name it as policy = "FILE" below [settings.lgso-policy]. '
            "`simwright train` makes one, and lgso-auto needs none."
        )
    policy = parse_policy(problem.descent.policies[name], name)
    policy.check(variable_signature(problem.space.variables), maximize=problem.maximize)
    _check_fit(problem, policy.preset)
    config = policy.configure(encoder.config)
    descent = SurrogateDescent(
        config, policy.rule(config, seed=seed), seed, policy.preset, warm_start=policy.warm_start
    )
    return DescentOptimizer(problem, encoder, descent)


def build_differences(problem: Problem, settings: DescentSettings, seed: int) -> DescentOptimizer:
    """Build the central-differences baseline."""
    encoder = DescentEncoder(problem, settings)
    return DescentOptimizer(problem, encoder, CentralDifferences(encoder.config, seed))


def build_bock(problem: Problem, settings: DescentSettings, seed: int) -> DescentOptimizer:
    """Build the BOCK baseline. It is the only descent that imports torch."""
    from simwright.tools.descent.bock import Bock

    encoder = DescentEncoder(problem, settings)
    return DescentOptimizer(problem, encoder, Bock(encoder.config, seed))
