"""Questions about a stored run, which Python, the dashboard, the report and the chat all ask here.

The answers come from models of the journal's results, which are fitted when they are first needed.
Nothing is simulated, and none of the user's code is imported.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from simwright.core.answer import Answer, Prediction
from simwright.core.arrays import Flags, Floats
from simwright.core.checks import is_real
from simwright.core.conditions import Predicate
from simwright.core.constraints import Constraint
from simwright.core.contract import Json, Result
from simwright.core.errors import InputError, error_prefix, suggest
from simwright.core.measures import Measure
from simwright.core.variables import Design, Option, Real, checked_value
from simwright.report.summary import clip, setting
from simwright.runtime.evaluators.base import excluded_baseline
from simwright.runtime.output_changes import Change, output_names
from simwright.runtime.predicates import ruled_out
from simwright.runtime.run import Run
from simwright.tools.analysis.effects import (
    CURVE_STEPS,
    RANGE_STEPS,
    Effect,
    Sweep,
    screened,
    sweeps,
)
from simwright.tools.analysis.importance import importances
from simwright.tools.analysis.models import FAR, STANDARD_ERRORS, Evidence, OutputModel
from simwright.tools.confirmation.estimates import (
    meets_limits_on_average,
    quantity_text,
    written_bound,
    written_weights,
)
from simwright.tools.confirmation.intervals import CONFIDENCE
from simwright.tools.confirmation.race import WINNER_FEASIBILITY
from simwright.tools.confirmation.risk import estimate_measure
from simwright.tools.surrogate.observations import ModelFailed

# A longer run is thinned to about this many results, which is more than a chart can show.
MAX_PROGRESS_POINTS = 4000
# By default a design is about as good as the pick if it is worse by no more than this share of the
# pick's value, or by half the width of the pick's interval if that is more.
SMALL_SHARE = 0.01
# Rounding may use up this share of an objective's tolerance, or of the room inside a limit. If it
# would take more, a value gets up to so many more digits, and after that is left as it is.
ROUNDING_SHARE, MAX_EXTRA_DIGITS = 0.1, 2
# Testing a variable's effect takes a refit, so only this many of the most important are tested.
MAX_TESTED = 4
# How much worse the objective may be, or each of several.
Tolerance = float | Mapping[str, float] | None

RULED_OUT = "ruled out by a constraint"
MISSES_LIMIT = "likely to miss a limit"
FAILS = "likely to fail"


@dataclass(frozen=True)
class GoodRange:
    """The values of one variable at which the result is about as good, with the rest at the pick.

    Attributes:
        picked: The pick's value.
        low: The lowest such value, or None if the values have no order.
        high: The highest such value, or None if the values have no order.
        values: For a choice or a subset, each such value, as a design would have it.
        tolerances: How much worse each objective may be, in its own units.
    """

    picked: Any
    low: Option | None
    high: Option | None
    values: list[Any] | None
    tolerances: dict[str, float]

    def __str__(self) -> str:
        if self.values is not None:
            return ", ".join(map(setting, self.values))
        low, high = setting(self.low), setting(self.high)
        return f"only {low}" if self.low == self.high else f"{low} to {high}"


class Analysis:
    """The analysis of a run as it stands. A question that does not apply raises `InputError`.

    An `output` is the name of one, or a limit's text or left side. By default it is the objective,
    or the first of several.
    """

    def __init__(self, run: Run, answer: Answer | None = None) -> None:
        self.run, self.problem = run, run.problem
        self.answer = answer or run.answer()
        self._models: dict[str, OutputModel | None] = {}
        self._importances: dict[str, dict[str, float]] = {}
        self._screened: dict[str, list[str]] = {}
        self._sweeps: dict[tuple[str, int], list[tuple[Sweep, list[str]]]] = {}

    def changes(self) -> dict[str, Change]:
        """Return each output's mean at the pick and at any baseline, from the confirmation."""
        return self.run.output_changes(self.answer)

    @property
    def models_designs(self) -> bool:
        """Whether each result is an independent replication of a free choice of the variables."""
        return self.run.kind.models_designs()

    @cached_property
    def outputs(self) -> list[str]:
        """The names of all that can be modelled: the `goals`, and then the other outputs."""
        if not self.models_designs:
            return []
        names = output_names(self.problem, (result.values for result in self._results))
        return list(dict.fromkeys([*self.goals, *names]))

    @cached_property
    def goals(self) -> list[str]:
        """The objectives, and then the quantity that each limit bounds."""
        return list(dict.fromkeys([*self.signs, *self._limits]))

    @cached_property
    def signs(self) -> dict[str, float]:
        """For each objective, the factor that turns it into a loss."""
        return {objective.name: objective.sign for objective in self.problem.objectives}

    def can_model(self, output: str | None = None) -> bool:
        """Return whether the output has a model, which it may not while results are few."""
        try:
            self._model(output)
        except InputError:
            return False
        return True

    def modelled_goals(self) -> list[str]:
        """Return the `goals` that have a model. If none has, raise the objective's reason."""
        if not (goals := [name for name in self.goals if self.can_model(name)]):
            self._model(None)
        return goals

    def bounds(self, output: str) -> list[float]:
        """Return the bounds that the limits set on an output."""
        return [written_bound(limit) for limit in self._limits.get(output, [])]

    @cached_property
    def design(self) -> Design | None:
        """The pick or, until there is one, the design that a model finds the best so far."""
        if self.answer.design or not self.models_designs:
            return self.answer.design
        steps = self.modelled_progress()
        return self.run.evaluations[steps[-1][0]].design if steps else self._centre

    # Predictions

    def predict(self, design: Mapping[str, Any], output: str | None = None) -> Prediction:
        """Return an output's modelled mean at a design. What it leaves out stays at the pick."""
        name, space = self.named(output), self.problem.space
        model, evidence = self._model(name), self._evidence
        if not callable(getattr(design, "items", None)):
            example = f"{{{next(iter(space.variables))!r}: ...}}"
            raise InputError(f"design is {design!r:.60}. Give a dict, such as {example}.")
        with error_prefix("design: "):
            whole = self._completed(dict(design.items()))
        point = space.encode([whole])
        low, mean, high = model.band(point)[:, 0].tolist()
        values = self._values(name)
        is_own = (evidence.points == point).all(axis=1) & ~np.isnan(values)
        own = values[is_own]
        if self.problem.deterministic and len(own):
            low = mean = high = float(own[-1])
        elif (measure := self._measures.get(name)) and len(own) >= measure.replications_needed():
            # These reach into the design's own tail, which the model only infers from others.
            outputs = evidence.values(lambda result: result.values.get(measure.output))
            direct = estimate_measure(measure, outputs[is_own].tolist())
            low, mean, high = direct.low, direct.mean, direct.high
        notes, distances = [], evidence.distances(point)[0]
        if far := bool(distances.max() > FAR):
            names = [n for n, gap in zip(space.variables, distances, strict=True) if gap > FAR]
            notes.append(
                "This design is far from any that was run, so the prediction may be well off. The "
                f"nearest differs widely in {clip(', '.join(names))}."
            )
        both = np.vstack([point, space.encode([self._pick])])
        if caveat := self._caveats(both, space.allows([whole, self._pick]), reference=1)[0]:
            notes.append(f"This design is {caveat}.")
        if unused := [n for n, value in design.items() if n not in whole and not _is_empty(value)]:
            notes.append(f"In this design, {clip(', '.join(unused))} does not apply.")
        ends = {"mean": mean, "low": low, "high": high}
        return Prediction(
            **ends, confidence=CONFIDENCE, replications=len(own), far=far, note=" ".join(notes)
        )

    def _completed(self, given: Design) -> Design:
        space, pick = self.problem.space, self._pick
        for name in given:
            if name not in space.variables:
                raise InputError(
                    f"{name!r} is not a variable. {suggest(str(name), space.variables)}"
                )
        # A frame's row has an empty cell for a variable that does not apply.
        stated = {n: v for n, v in given.items() if not (n in space.presence and _is_empty(v))}
        checked = {n: checked_value(n, space.variables[n], v) for n, v in stated.items()}
        return space.well_formed(pick | checked)

    # Importance

    def importance(self, output: str | None = None) -> dict[str, float]:
        """Return each variable's share of the total effects on an output, the greatest first."""
        name = self.named(output)
        if name not in self._importances:
            model, values = self._model(name), self._values(name)
            is_risk = name in self._measures
            self._importances[name] = importances(self._evidence, values, model, is_risk=is_risk)
        return dict(self._importances[name])

    def supported_causes(
        self, output: str | None = None, among: Iterable[str] | None = None
    ) -> list[str]:
        """Return the variables, `among` some or all, whose effect stands out from the noise."""
        from simwright.tools.search.evidence import variables_with_effect

        values, results = self._values(self.named(output)), self._evidence.results
        if not len(known := np.flatnonzero(~np.isnan(values))):
            return []
        designs = [results[row].request.design for row in known]
        seeds = [results[row].request.stream for row in known]
        space = self.problem.space
        return variables_with_effect(space, designs, seeds, values[known].tolist(), among)

    def supported_leaders(self, output: str | None = None) -> list[str]:
        """Return the `supported_causes` among the few most important variables."""
        return self.supported_causes(output, [*self.importance(output)][:MAX_TESTED])

    def importance_caveat(self, output: str | None = None) -> str:
        """Return a warning if the shares may be only those of noise, and otherwise nothing."""
        if self.supported_leaders(name := self.named(output)):
            return ""
        return (
            f"No variable has an effect on {clip(name)} that stands out from the noise, so these "
            "shares may be due to chance."
        )

    # Effects

    def screened(self, output: str | None = None) -> list[str]:
        """Return the pick's variables or, if they are many, those that seem to matter most."""
        if (name := self.named(output)) not in self._screened:
            mean, tried = self._model(name).mean, self._evidence.points
            self._screened[name] = screened(self.problem.space, self._pick, tried, mean)
        return list(self._screened[name])

    def effects(
        self, output: str | None = None, variables: Iterable[str] | None = None
    ) -> list[Effect]:
        """Return the effect on an output of `variables`, or of each, the strongest first."""
        model, found = self._model(output), []
        for sweep, caveats in self._swept(CURVE_STEPS, variables):
            shown = sweep.shown
            lows, means, highs = model.band(sweep.points[shown]).tolist()
            found.append(
                Effect(
                    variable=sweep.variable,
                    column=sweep.column,
                    picked=sweep.values[sweep.picked],
                    values=[sweep.values[index] for index in shown],
                    means=means,
                    lows=lows,
                    highs=highs,
                    caveats=[caveats[index] for index in shown],
                    ordered=sweep.ordered,
                )
            )
        return sorted(found, key=lambda effect: -effect.span)

    def good_ranges(self, tolerance: Tolerance = None) -> dict[str, GoodRange]:
        """Return, by column, how far each variable can move alone and leave the pick about as good.

        A value is good if it is allowed, lies within the range that was tried, and is worse by no
        more than the `tolerance` even when the modelled loss is raised by one standard error.
        """
        models = {name: self._model(name) for name in self.signs}
        tolerances, ranges = self._tolerances(tolerance), {}
        for sweep, caveats in self._swept(RANGE_STEPS):
            points = sweep.points[[sweep.picked, *range(len(sweep.points))]]
            good = sweep.informed & (np.array(caveats) == "")
            for name, model in models.items():
                means = self.signs[name] * model.mean(points)
                good &= (means - means[0] + model.gap_errors(points))[1:] <= tolerances[name]
            good[sweep.picked] = True
            ranges[sweep.column] = _good_range(sweep, good, tolerances)
        return ranges

    def rounded_pick(self, ranges: Mapping[str, GoodRange]) -> Design:
        """Return the pick with its real values rounded, as far as that makes no difference.

        Each value gets the digits that its good range needs, or more if the design as a whole would
        otherwise not be `_as_good_as_pick`.
        """
        design, today = dict(self._pick), self.run.spec.baseline or {}
        # A stored run cannot ask a constraint that is a Python function about a new design.
        if any(map(Predicate.is_label, self.run.spec.constraints)):
            return design
        for name, good in ranges.items():
            variable = self.problem.space.variables.get(name)
            if isinstance(variable, Real) and not variable.step and good.picked != today.get(name):
                for value in _roundings(variable, good):
                    changed = design | {name: value}
                    if value != today.get(name) and self._as_good_as_pick(changed, good.tolerances):
                        design = changed
                        break
        return design

    def _as_good_as_pick(self, design: Design, tolerances: Mapping[str, float]) -> bool:
        """Return whether a design is allowed, and so like the pick that its estimates apply too."""
        space = self.problem.space
        if not space.allows([design])[0]:
            return False
        points = space.encode([self._pick, design])
        # Each output has a sign that makes a change for the worse positive, and a leeway.
        checks = [(name, sign, tolerances[name]) for name, sign in self.signs.items()]
        limits = {limit.label: limit for limit in self.problem.limits}
        for verdict in self.answer.constraints:
            limit, at = limits[verdict.constraint], verdict.estimate
            side = 1 if written_weights(limit) == limit.terms else -1
            room = min(side * (verdict.bound - end) for end in (at.low, at.high))
            leeway = room if verdict.verdict == "met" else (at.high - at.low) / 2
            checks.append((verdict.constraint, side, leeway))
        for name, sign, leeway in checks:
            if not self.can_model(name):
                return False
            model = self._model(name)
            loss = sign * np.diff(model.mean(points))[0] + model.gap_errors(points)[1]
            if loss > ROUNDING_SHARE * leeway:
                return False
        return bool(self._evidence.failure.mean(points)[1] <= 0.5)

    def _tolerances(self, given: Tolerance) -> dict[str, float]:
        objective = self.problem.objective
        if given is not None and not isinstance(given, Mapping):
            if len(self.signs) > 1:
                raise InputError(
                    "The run has several objectives, so give tolerance as a dict, such as "
                    f"{{{objective!r}: {given!r:.20}}}."
                )
            given = {objective: given}
        for name, value in (given or {}).items():
            if name not in self.signs:
                advice = suggest(str(name), self.signs)
                raise InputError(f"tolerance: {name!r:.60} is not an objective. {advice}")
            if not (is_real(value) and 0 <= value < np.inf):
                raise InputError(
                    f"tolerance is {value!r:.60}. Give a number of zero or more, in the units of "
                    f"{name}."
                )
        found = {}
        for name in self.signs:
            at = self.answer.estimate if name == objective else self.answer.outputs.get(name)
            at = at or self.predict({}, name)
            found[name] = max(SMALL_SHARE * abs(at.mean), (at.high - at.low) / 2)
        return found | {name: float(value) for name, value in (given or {}).items()}

    def _swept(
        self, count: int, variables: Iterable[str] | None = None
    ) -> Iterator[tuple[Sweep, list[str]]]:
        """Yield each sweep of `variables`, or of all that the pick has, with its caveats."""
        chosen = {*(self._pick if variables is None else variables)}
        for name in filter(chosen.__contains__, self.problem.space.variables):
            if (name, count) not in self._sweeps:
                self._sweeps[name, count] = self._sweep(name, count)
            yield from self._sweeps[name, count]

    @cached_property
    def _ruled_out(self) -> Json:
        return ruled_out(self.run)

    def _sweep(self, name: str, count: int) -> list[tuple[Sweep, list[str]]]:
        """Return a variable's sweeps. The pick has no caveat, since it was measured."""
        found, excluded = [], self._ruled_out
        for sweep in sweeps(self.problem.space, self._pick, self._evidence.points, count, name):
            allowed = sweep.allowed & [
                v not in excluded.get(sweep.column, ()) for v in sweep.values
            ]
            caveats = self._caveats(sweep.points, allowed, reference=sweep.picked)
            caveats[sweep.picked] = ""
            found.append((sweep, caveats))
        return found

    def _caveats(self, points: Floats, allowed: Flags, reference: int) -> list[str]:
        """Say what counts against each point, or give an empty text.

        A model may put a pick that was confirmed just beyond its limit. A point that does no worse
        than that `reference` is then not said to miss the limit.
        """
        misses = np.zeros(len(points), dtype=bool)
        is_excused = self.answer.feasible is not False
        for excess, _ in self._excesses(points):
            misses |= excess > (np.maximum(excess[reference], 0) if is_excused else 0)
        fails = self._evidence.failure.mean(points) > 0.5
        texts = np.select([~allowed, fails, misses], [RULED_OUT, FAILS, MISSES_LIMIT], "")
        return list(texts.tolist())

    def _excesses(self, points: Floats) -> list[tuple[Floats, Floats]]:
        """Return each limit's modelled excess over its bound, with its standard error."""
        found = []
        for name, limits in self._limits.items():
            if self.can_model(name):
                low, mean, high = self._model(name).band(points)
                for limit in limits:
                    is_upper = written_weights(limit) == limit.terms
                    excess = (mean if is_upper else -mean) - limit.bound
                    found.append((excess, (high - low) / (2 * STANDARD_ERRORS)))
        return found

    # Progress

    def modelled_progress(self) -> list[tuple[int, float]] | None:
        """Return (position, modelled objective) wherever a better feasible design was first tried.

        Return None if there is no model.
        """
        if not self.can_model():
            return None
        problem, rows = self.problem, self._results_by_position
        done = [at for at, result in rows.items() if problem.output in result.values]
        if not (done := done[:: 1 + len(done) // MAX_PROGRESS_POINTS]):
            return None
        designs = [rows[position].request.design for position in done]
        points = problem.space.encode(designs)
        complete = [r for r in rows.values() if r.values.keys() >= {*problem.targets}]
        feasible = meets_limits_on_average(problem, designs, complete)
        feasible &= problem.space.allows(designs)
        if problem.deterministic and not problem.measure:
            values = np.array([rows[position].values[problem.output] for position in done])
        else:
            values, chance = self._model(None).mean(points), np.ones(len(done))
            for excess, error in self._excesses(points):
                chance *= np.where(
                    error > 0, ndtr(-excess / np.maximum(error, 1e-200)), excess <= 0
                )
            feasible &= (chance >= WINNER_FEASIBILITY) & (self._evidence.failure.mean(points) < 0.5)
        losses = np.where(feasible, problem.sign * values, np.inf)
        before = np.minimum.accumulate(np.append(np.inf, losses))[:-1]
        return [(done[index], float(values[index])) for index in np.flatnonzero(losses < before)]

    # The results and their models

    def named(self, output: str | None) -> str:
        """Return the one among `outputs` that `output` stands for."""
        if not self.models_designs:
            raise InputError(
                "Predictions, effects and importance need independent replications of a search "
                f"over variables, and this run is of the kind {self.run.kind.name}. Its answer's "
                "`outputs` estimate each output at the pick, and its frame has every result."
            )
        if output is None:
            return self.problem.objective
        texts = {
            text: name
            for name, limits in self._limits.items()
            for limit in limits
            for text in (limit.text, limit.label)
        }
        if not isinstance(output, str) or not (output in self.outputs or output in texts):
            advice = suggest(str(output), self.outputs)
            raise InputError(f"{output!r:.80} is not an output of this run. {advice}")
        return output if output in self.outputs else texts[output]

    @cached_property
    def _limits(self) -> dict[str, list[Constraint]]:
        """The limits, by the quantity that they bound."""
        found: dict[str, list[Constraint]] = {}
        for limit in self.problem.limits:
            found.setdefault(quantity_text(limit), []).append(limit)
        return found

    @cached_property
    def _measures(self) -> dict[str, Measure]:
        return {measure.text: measure for measure in reversed(self.problem.measures)}

    @cached_property
    def _results_by_position(self) -> dict[int, Result]:
        problem, excluded = self.problem, excluded_baseline(self.run)
        return {
            position: problem.with_failure_value(row.result)
            for position, row in self.run.evaluations.items()
            if row.status != "pending"
            and row.design != excluded
            and problem.space.can_place(row.design)
        }

    @cached_property
    def _results(self) -> list[Result]:
        return [*self.run.history, *self._results_by_position.values()]

    @cached_property
    def _centre(self) -> Design | None:
        """The design around which the models are built: the pick, or else the best result's."""
        if self.answer.design:
            return self.answer.design
        problem = self.problem
        results = [r for r in self._results if r.values.keys() >= {*problem.targets}]
        results.sort(key=lambda result: problem.sign * result.values[problem.output])
        designs = [result.request.design for result in results]
        allowed = problem.space.allows(designs)
        feasible = allowed & meets_limits_on_average(problem, designs, results)
        return (
            designs[(feasible if feasible.any() else allowed).argmax()] if allowed.any() else None
        )

    @property
    def _pick(self) -> Design:
        assert self.design, "a run that has a model has a design"
        return self.design

    @cached_property
    def _evidence(self) -> Evidence:
        if self._centre is None:
            raise InputError("The run has no results to model yet.")
        return Evidence(self.problem, self._results, self._centre)

    def _values(self, name: str) -> Floats:
        """Return the quantity in each of the evidence's results, or NaN."""
        if name in self._measures:
            return self._evidence.scores(self._measures[name])
        if name in self._limits:
            return self._evidence.values(
                partial(self._total, written_weights(self._limits[name][0]))
            )
        return self._evidence.values(lambda result: result.values.get(name))

    def _total(self, weights: Mapping[str, float], result: Result) -> float | None:
        known = {**result.values, **self.problem.space.flatten(result.request.design)}
        if any(name not in known for name in weights):
            return None
        return float(sum(weight * (known[name] or 0) for name, weight in weights.items()))

    def _model(self, output: str | None) -> OutputModel:
        if (name := self.named(output)) not in self._models:
            try:
                self._models[name] = self._evidence.fit(
                    self._values(name), name, self._measures.get(name)
                )
            except ModelFailed:
                self._models[name] = None
        if (model := self._models[name]) is None:
            raise InputError(
                f"The results are too few or too alike to show how {clip(name)} depends on the "
                "variables. Run more designs."
            )
        return model


def _is_empty(value: object) -> bool:
    return value is None or (isinstance(value, float) and np.isnan(value))


def _roundings(variable: Real, good: GoodRange) -> Iterator[float]:
    """Yield rounder values for a picked one, with the fewest digits first."""
    value, low, high = good.picked, float(good.low or 0), float(good.high or 0)
    width = high - low or (variable.high - variable.low) / RANGE_STEPS
    if not width:
        return
    # The last digit is worth at most a tenth of the good range, or of a value on a log scale.
    first = 1 - math.floor(math.log10(min(width, value) if variable.log else width))
    for places in range(first, first + MAX_EXTRA_DIGITS + 1):
        nearest = round(value, places) + 0.0
        yield nearest
        # Beside a limit, only the value on the other side of the pick may do.
        other = round(nearest + math.copysign(10.0**-places, value - nearest), places) + 0.0
        if nearest != value and low <= other <= high:
            yield other


def _good_range(sweep: Sweep, good: Flags, tolerances: dict[str, float]) -> GoodRange:
    """Return the good values or, if they are ordered, the unbroken stretch around the pick."""
    picked = sweep.values[sweep.picked]
    if not sweep.ordered:
        values = [sweep.settings[index] for index in np.flatnonzero(good)]
        return GoodRange(sweep.settings[sweep.picked], None, None, values, tolerances)
    bad = np.flatnonzero(~good)
    first = bad[bad < sweep.picked].max(initial=-1) + 1
    last = bad[bad > sweep.picked].min(initial=len(good)) - 1
    return GoodRange(picked, sweep.values[first], sweep.values[last], None, tolerances)
