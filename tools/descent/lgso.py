"""L-GSO (Shirobokov et al., 2020): Adam along the gradient of a local neural surrogate.

A `CallRule` decides when to call the simulator and refit, and may ask for the steps of a
`TrustRegion` in place of Adam's. Real runs, policy training and the benchmarks all use this one
loop. The same seed and samples give the same steps, so a resumed run can replay its journal.

    while (points := descent.ask()) is not None:
        descent.tell([simulate(point) for point in points])
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from simwright.core.arrays import Floats
from simwright.core.seeds import generator
from simwright.tools.descent import rules
from simwright.tools.descent.config import SMALL, DescentConfig, PointSample, SurrogatePreset
from simwright.tools.descent.network import Adam
from simwright.tools.descent.rules import CallDecision, CallRule, CallSummary, StepObservation
from simwright.tools.descent.surrogate import (
    ColumnScaler,
    FittedEnsemble,
    LocalSurrogate,
    PointRows,
    rows_in_box,
    subsample_rows,
    training_rows,
)
from simwright.tools.descent.trust_region import TrustRegion, point_estimates

# Adam's usual epsilon would make the steps depend on the objective's units.
ADAM_EPSILON = 1e-150
# The fraction of rows that survives each episode of a warm start. The paper's half lets one failed
# episode crowd out the good ones before it.
_REPLAY_FRACTION, _PAPER_REPLAY_FRACTION = 0.85, 0.5


@dataclass(frozen=True, eq=False)
class GradientStep:
    """A step from `design`, with its predicted `value`. If `called`, a call came just before."""

    design: Floats
    called: bool
    value: float


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The ensemble and the replay buffer that one episode passes to the next.

    As in the `paper`, it replays only the rows inside the box, and is never given up.
    """

    fitted: FittedEnsemble | None = None
    history: Sequence[PointRows] = ()
    paper: bool = False


class SurrogateDescent:
    """One episode of L-GSO. If `limited`, it also ends at the preset's steps and calls.

    It decides from its samples when to stop, unless it has a `success_test`, which says after each
    step whether the design has reached the target.

    A surrogate with a `warm_start` is slow to unlearn a wrong gradient, and can lead uphill for
    many calls. So once a call is clearly worse than an earlier one, the episode drops the warm
    start and continues with the `DisagreementRule`.
    """

    def __init__(
        self,
        config: DescentConfig,
        rule: CallRule,
        seed: int,
        preset: SurrogatePreset = SMALL,
        *,
        warm_start: WarmStart | None = None,
        success_test: Callable[[Floats], bool] | None = None,
        limited: bool = False,
    ) -> None:
        self.config, self.preset = config, preset
        self.design: Floats = config.feasible(config.start[None])[0]
        self.trace: list[GradientStep] = []
        self.calls: list[CallSummary] = []
        self.stop: rules.StopReason | None = None
        self._rule, self._success_test, self._limited = rule, success_test, limited
        self._is_warm = warm_start is not None
        self._paper_replay = warm_start is not None and warm_start.paper
        self._rng = generator(seed, "descent")
        self._replay: Sequence[PointRows] = warm_start.history if warm_start else ()
        self._history: list[PointRows] = []
        self._fitted = warm_start.fitted if warm_start else None
        self._surrogate: LocalSurrogate | TrustRegion | None = None
        self._region = TrustRegion(config) if rule.trust_region else None
        self._adam = Adam(self.design, ADAM_EPSILON)
        self._last_move = np.zeros_like(self.design)
        self._decision = rule.first_call()
        self._pending: Floats | None = self._sample_points()
        self._steps_since_call = self._failed_calls = 0

    def ask(self) -> Floats | None:
        """Step until a call is due, and return its points [M, d], or None at the end.

        The first point is the design. Asking again before `tell` returns the same points.
        """
        while self._pending is None and self.stop is None:
            assert self._surrogate is not None
            raw = self._surrogate.predict(self.design)
            rate_scale = self._decision.rate_scale
            gradients = self.config.projected_gradients(self.design, raw.gradients, rate_scale)
            observation = self._observe(raw.values, gradients)
            decision = self._rule(observation) if self._steps_since_call else None
            if decision is None:
                self._step(gradients, observation.value)
            elif self._limited and len(self.calls) >= self.preset.calls:
                self.stop = "calls"
            else:
                self._decision = decision
                self._pending = self._sample_points()
                if decision.reset_adam:
                    self._adam = Adam(self.design, ADAM_EPSILON)
        return self._pending

    def tell(self, samples: Sequence[PointSample | None]) -> None:
        """Refit to the samples of the points from `ask`, in their order. None marks a failure."""
        usable = [sample for sample in samples if sample is not None and len(sample.losses)]
        self._pending = None
        if not usable:
            self._recover_from_failed_call()
            return
        centre, size = self.design, self._decision.size
        if usable[0] is not samples[0]:
            # The simulator failed at the design itself, so move to the best point that worked.
            usable.sort(key=lambda sample: float(sample.losses.mean()))
            self.design = usable[0].point
        radius = self.config.radius * size
        new_rows = [training_rows(sample, self.preset.fit) for sample in usable]
        if self._fitted:
            self._fitted.check_columns(new_rows[0])
        nearby = rows_in_box(self._history, centre, radius) + new_rows
        self._history += new_rows
        self.calls.append(rules.summarise_call(usable, nearby, size, self.config))
        after_failure = self._failed_calls > 0 or usable[0] is not samples[0]
        self._steps_since_call = self._failed_calls = 0
        self.stop = None if self._success_test else rules.stop_reason(self.calls, self.config)
        if self.stop is not None:
            return
        box = ColumnScaler(centre, radius)
        if self._region is None:
            self._surrogate = self._fit_networks(nearby, len(new_rows), box)
            return
        inputs, controls = np.concatenate([rows.inputs for rows in new_rows]), None
        if inputs.size:
            controls = self._fit_networks(nearby, len(new_rows), box).losses(centre, inputs)
        estimates = point_estimates(usable, controls, self.config.average)
        self.design = self._region.refit(estimates, self.calls[-1], after_failure=after_failure)
        self._surrogate = self._region

    def recommend(self) -> Floats:
        """Return the design to use. It may differ from `design`, whose last steps are untested."""
        if self.stop == "target" or len(self.calls) < 2:
            return self.design
        # Once the calls have settled, their mean pools more of them than the model does.
        if self._region is not None and self.stop not in ("settled", "failures"):
            return self._region.recommend(self.design)
        return rules.best_design(self.calls, self.config)

    def next_warm_start(self) -> WarmStart:
        """Return the warm start for the next episode."""
        fraction = _PAPER_REPLAY_FRACTION if self._paper_replay else _REPLAY_FRACTION
        kept = subsample_rows([*self._replay, *self._history], fraction, self._rng)
        return WarmStart(self._fitted, kept, self._paper_replay)

    def _fit_networks(
        self, nearby: Sequence[PointRows], new_points: int, box: ColumnScaler
    ) -> LocalSurrogate:
        """Train the ensemble. `nearby` is this episode's history in the box, newest last."""
        history = nearby
        if self._paper_replay:
            history = [*rows_in_box(self._replay, box.centre, box.spread), *nearby]
        elif self._is_warm and rules.got_worse(self.calls):
            self._is_warm, self._rule = False, rules.DisagreementRule()
            self._adam = Adam(self.design, ADAM_EPSILON)
        elif self._is_warm:
            # On this box alone, a warm ensemble would forget the other boxes.
            history = [*self._replay, *self._history]
        warm = self._fitted if self._is_warm else None
        surrogate = LocalSurrogate(
            history, new_points, box, self.config, self.preset, self._rng, warm
        )
        if self._is_warm:
            self._fitted = surrogate.fitted
        return surrogate

    def _sample_points(self) -> Floats:
        """Return the design, then a Latin hypercube in the part of its box within the bounds."""
        config = self.config
        radius = config.radius * self._decision.size
        low = np.maximum(self.design - radius, config.low)
        high = np.minimum(self.design + radius, config.high)
        unit_points = qmc.LatinHypercube(len(low), rng=self._rng).random(config.points - 1)
        points = low + unit_points * (high - low)
        if self._region is not None:
            points += self._region.extra_offsets(self.design, self._decision.size, self._rng)
        return np.vstack([self.design, config.feasible(points)])

    def _recover_from_failed_call(self) -> None:
        """Move halfway back to the last call that worked, or double the box if none has."""
        self._failed_calls += 1
        if self._failed_calls >= rules.MAX_FAILED_CALLS:
            self.stop = "failures"
            return
        if self.calls:
            self.design = (self.design + self.calls[-1].centre) / 2
        else:
            self._decision = CallDecision(2 * self._decision.size)
        self._pending = self._sample_points()

    def _observe(self, values: Floats, gradients: Floats) -> StepObservation:
        config, last = self.config, self.calls[-1]
        gradients = gradients * config.radius
        mean = gradients.mean(axis=0)
        mean_square, square_mean = float((gradients**2).sum()) / len(gradients), float(mean @ mean)
        move = self._last_move / config.radius
        norms = (square_mean * float(move @ move)) ** 0.5
        return StepObservation(
            design=self.design,
            steps=len(self.trace),
            steps_since_call=self._steps_since_call,
            distance=float((np.abs(self.design - last.centre) / config.radius).max()) / last.size,
            value=float(values.mean()),
            sigma=float(values.std()),
            disagreement=max(0.0, 1 - square_mean / mean_square) if mean_square else 1.0,
            alignment=-float(mean @ move) / norms if norms else 0.0,
            calls=tuple(self.calls),
            region=self._region.state(self.design) if self._region else None,
        )

    def _step(self, gradients: Floats, value: float) -> None:
        config = self.config
        self.trace.append(GradientStep(self.design, not self._steps_since_call, value))
        if self._region is not None:
            design = self._region.step(self.design, self._decision.rate_scale)
        else:
            gradient = gradients.mean(axis=0) * config.radius
            move = config.rate * self._adam.step(gradient, self._decision.rate_scale)
            design = config.feasible((self.design - move)[None])[0]
        self.design, self._last_move = design, design - self.design
        self._steps_since_call += 1
        if self._success_test is not None and self._success_test(design):
            self.stop = "target"
        elif self._limited and len(self.trace) >= self.preset.steps:
            self.stop = "steps"
