"""What holds the pick back: limits on outputs, constraints on variables, and the ends of ranges.

A constraint on variables binds if a small change to one variable would break it. A limit on an
output is noisy, and the best whole number may lie far inside it. So it is said to bind only if the
run has evidence of a better design that breaks it.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, Literal, NamedTuple

from simwright.core.answer import Answer, Estimate, Verdict
from simwright.core.conditions import Condition, Predicate, owners_of
from simwright.core.constraints import Constraint
from simwright.core.contract import Result
from simwright.core.space import Space
from simwright.core.variables import Choice, Design, Integer, Option, Real, Shares, Subset, Variable
from simwright.report import pick
from simwright.report.analysis import MISSES_LIMIT, SMALL_SHARE, Analysis
from simwright.runtime.output_changes import is_of
from simwright.runtime.run import Run
from simwright.tools.confirmation.estimates import written_weights

# A small change to a real variable or a share is this much of its range.
SMALL_CHANGE = 0.01
# Each small change is a whole design, so a study with very many variables tries only so many.
MAX_CHANGES = 600
# A model pools many results, so it resolves a gain of about this share of the estimate's margin.
_MARGIN_SHARE = 0.25

End = Literal["low", "high"]
# The ends of a range of values, or of a subset's sizes.
RangeEnd = End | Literal["fewest", "most"]


class BetterDesign(NamedTuple):
    """The pick with one `column` at another `value`: its modelled `gain` and limited `quantity`."""

    column: str
    value: Option
    gain: float
    quantity: float


@dataclass(frozen=True)
class OutputLimit:
    """A limit on outputs, with its verdict.

    Attributes:
        relation: How the quantity must compare with the bound, such as "at most".
        room: How far the estimate lies inside the bound. It is negative beyond it.
        broken_today: Whether the baseline clearly breaks the limit.
        beyond: For a limit on a mean, how many confirming replications lay beyond the bound.
        better: A design that the model finds better, and that breaks the limit.
        better_alternatives: How many listed alternatives did better, and broke the limit.
    """

    verdict: Verdict
    relation: str
    room: float
    broken_today: bool
    beyond: int
    better: BetterDesign | None
    better_alternatives: int

    @property
    def binds(self) -> bool:
        """Whether the run has evidence that loosening the limit would gain something."""
        return bool(self.better or self.better_alternatives)


class BindingConstraint(NamedTuple):
    """A constraint on variables, and each column that it keeps from going lower or higher."""

    text: str
    blocked: list[tuple[str, End]]


class _NearbyResults(Analysis):
    """A model of a world's rounds, or of a calibration's replications at its fitted parameters.

    It ignores a world's slow changes, and a simulator's discrepancy from the field. So it is good
    only as evidence that a limit binds, and only if it `agrees_with` the confirmation.
    """

    @property
    def models_designs(self) -> bool:
        return True

    def agrees_with(self, estimate: Estimate, verdict: Verdict) -> bool:
        """Return whether the pick's modelled objective and limit are close to those measured."""
        for name, measured in ((None, estimate), (verdict.constraint, verdict.estimate)):
            modelled = self.predict({}, name)
            slack = SMALL_SHARE * abs(measured.mean)
            if modelled.low > measured.high + slack or modelled.high < measured.low - slack:
                return False
        return True

    @cached_property
    def design(self) -> Design:
        fitted = self.answer.calibration.parameters if self.answer.calibration else {}
        return (self.answer.design or {}) | {name: each.estimate for name, each in fitted.items()}

    @cached_property
    def _centre(self) -> Design:
        return self.design

    @cached_property
    def _results(self) -> list[Result]:
        """The later half of each design's results, when a world has had time to respond to it."""
        by_design = defaultdict[str, list[Result]](list)
        for result in self._results_by_position.values():
            by_design[str(result.request.design)].append(result)
        return [result for each in by_design.values() for result in each[len(each) // 2 :]]


def output_limits(analysis: Analysis) -> list[OutputLimit]:
    """Return each limit on outputs that has a verdict."""
    run, answer, found = analysis.run, analysis.answer, []
    limits = {limit.label: limit for limit in run.problem.limits}
    rivals = _better_alternatives(run, answer) if answer.constraints else []
    if (
        answer.design
        and not analysis.models_designs
        and (answer.calibration or not run.kind.calls_simulator)
    ):
        analysis = _NearbyResults(run, answer)
    for verdict in answer.constraints:
        limit = limits[verdict.constraint]
        is_upper = written_weights(limit) == limit.terms
        relations = ("at most", "below") if is_upper else ("at least", "above")
        found.append(
            OutputLimit(
                verdict,
                relation=relations[limit.sense == "<"],
                room=(verdict.bound - verdict.estimate.mean) * (1 if is_upper else -1),
                broken_today=limit.label in answer.summary_facts.baseline_breaks,
                beyond=_replications_beyond(run, answer, limit),
                better=_better_design(analysis, verdict, 1 if is_upper else -1),
                better_alternatives=sum(limit.label in rival.broken for rival in rivals),
            )
        )
    return found


def _better_design(analysis: Analysis, verdict: Verdict, side: int) -> BetterDesign | None:
    """Return the clearly better change to one variable that breaks the limit by the least."""
    modelled = analysis.can_model() and analysis.can_model(verdict.constraint)
    if not (modelled and (estimate := analysis.answer.estimate)) or verdict.verdict == "broken":
        return None
    if isinstance(analysis, _NearbyResults) and not analysis.agrees_with(estimate, verdict):
        return None
    # A calibration's parameters are not for the user to choose.
    variables = [name for name in analysis.screened() if name in (analysis.answer.design or {})]
    limited = {e.column: e.means for e in analysis.effects(verdict.constraint, variables)}
    sign, found = analysis.problem.sign, []
    least = max(SMALL_SHARE * abs(estimate.mean), _MARGIN_SHARE * _margin(estimate))
    for effect in analysis.effects(None, variables):
        quantities, picked = limited[effect.column], effect.values.index(effect.picked)
        bound = max(side * verdict.bound, side * quantities[picked])
        for level, quantity in zip(effect.levels(), quantities, strict=True):
            gain = sign * (effect.means[picked] - level.mean)
            if level.caveat == MISSES_LIMIT and side * quantity > bound and gain > least:
                found.append(BetterDesign(effect.column, level.value, gain, quantity))
    return min(found, key=lambda design: side * design.quantity, default=None)


def _margin(estimate: Estimate) -> float:
    return (estimate.high - estimate.low) / 2


def _better_alternatives(run: Run, answer: Answer) -> list[pick.DesignResults]:
    """Return the results of the listed alternatives whose objective is clearly the better."""
    if not run.kind.designs_by_row or not answer.estimate:
        return []
    problem, by_design = run.problem, defaultdict[str, list[Result]](list)
    for row in run.evaluations.values():
        if row.status == "ok" and row.design != answer.design:
            by_design[str(row.design)].append(row.result)
    summaries = (pick.summarise(problem, r[0].request.design, r) for r in by_design.values())
    target = problem.sign * answer.estimate.mean - _margin(answer.estimate)
    return [s for s in summaries if s.mean is not None and problem.sign * s.mean < target]


def _replications_beyond(run: Run, answer: Answer, limit: Constraint) -> int:
    """Count the confirming replications that lay beyond a limit which only their mean must meet."""
    design, estimate, problem = answer.design, answer.estimate, run.problem
    if not (design and estimate and run.kind.calls_simulator) or limit.measure:
        return 0
    rows = [r for r in run.evaluations.values() if r.phase == "confirm" and r.status == "ok"]
    latest = [row for row in rows if is_of(row, design)][-estimate.replications :]
    totals = {
        row.position: pick.limit_total(problem, limit, row.design, row.outputs) for row in latest
    }
    # A limit on the rate of an event says nothing about a single replication.
    if {abs(total or 0) for total in totals.values()} <= {0, 1}:
        return 0
    return sum(total is not None and not limit.admits(total) for total in totals.values())


def binding_constraints(space: Space, design: Design) -> list[BindingConstraint]:
    """Return the constraints that a small change to one variable would break.

    A constraint that is a Python function is left out, since a stored run does not have it.
    """
    conditions = [each for each in space.nonlinear if isinstance(each, Condition)]
    if not (space.constraints or conditions):
        return []
    owners = owners_of(space.variables)
    names = [n for c in space.constraints for n in c.terms] + [
        n for c in conditions for n in c.names
    ]
    moves = (
        (column, end, space.completed(design | {name: value}))
        for name in dict.fromkeys(owners[quantity] for quantity in names)
        if name in design
        for column, end, value in _small_changes(name, space.variables[name], design[name])
    )
    if not (changes := list(islice(moves, MAX_CHANGES))):
        return []
    blocked = defaultdict[str, dict[tuple[str, End], None]](dict)
    verdicts = space.broken_constraints([changed for *_, changed in changes])
    for (column, end, _), broken in zip(changes, verdicts, strict=True):
        for text in broken:
            if not Predicate.is_label(text):
                blocked[text][column, end] = None
    return [BindingConstraint(text, list(columns)) for text, columns in blocked.items()]


def other_constraints(run: Run, binding: list[BindingConstraint]) -> list[str]:
    """Return the study's constraints on variables that are not known to bind."""
    stated = {limit.text for limit in run.problem.limits} | {each.text for each in binding}
    return [str(text) for text in run.spec.constraints if text not in stated]


def _small_changes(name: str, variable: Variable, value: Any) -> Iterator[tuple[str, End, Any]]:
    """Yield each neighbour of a value within its range, with its column and its direction."""
    directions: tuple[tuple[End, int], ...] = (("low", -1), ("high", 1))
    for end, sign in directions:
        if isinstance(variable, Real | Integer):
            if variable.low <= (moved := _moved(variable, value, sign)) <= variable.high:
                yield name, end, moved
        elif isinstance(variable, Choice):
            ranked = _ranked(variable)
            if value in ranked and 0 <= (index := ranked.index(value) + sign) < len(ranked):
                yield name, end, ranked[index]
        elif isinstance(variable, Subset) and len(value) + sign in variable.sizes:
            for item in variable.items:
                if (item in value) == (sign < 0):
                    yield name, end, [i for i in variable.items if (i in value) != (i == item)]
        elif isinstance(variable, Shares):
            for part, share in value.items():
                if 0 <= (moved := share + sign * SMALL_CHANGE) <= 1 and share < 1:
                    rest = {p: s * (1 - moved) / (1 - share) for p, s in value.items()}
                    yield f"{name}.{part}", end, rest | {part: moved}


def _moved(variable: Real | Integer, value: float, sign: int) -> float:
    """Return the value one step, or one small change, lower or higher."""
    if variable.step or isinstance(variable, Integer):
        return round(value + sign * (variable.step or 1), 12)
    if variable.log:
        return float(value * (variable.high / variable.low) ** (sign * SMALL_CHANGE))
    return value + sign * SMALL_CHANGE * (variable.high - variable.low)


def _ranked(choice: Choice) -> list[Any]:
    """Return a choice's values from lowest to highest, or nothing if they have no order."""
    if choice.ordered:
        return list(choice.values)
    return sorted(choice.values) if {*map(type, choice.values)} <= {int, float} else []


def range_ends(run: Run, design: Design) -> dict[str, RangeEnd]:
    """Return each variable that can go no further one way, and which end of its range it is at."""
    ends: dict[str, RangeEnd] = {}
    for name in filter(run.spec.variables.__contains__, design):
        variable, value = run.problem.space.variables[name], design[name]
        if isinstance(variable, Subset):
            # To choose all of the items, or none, is no limit of the study's making.
            if len(variable.sizes) > 1 and 0 < len(value) < len(variable.items):
                if len(value) == variable.low:
                    ends[name] = "fewest"
                elif len(value) == variable.high:
                    ends[name] = "most"
        elif isinstance(variable, Real | Integer | Choice) and not _is_switch(variable):
            free = {end for _, end, _ in _small_changes(name, variable, value)}
            if len(free) == 1:
                ends[name] = "low" if "high" in free else "high"
    return ends


def _is_switch(variable: Real | Integer | Choice) -> bool:
    """Return whether a variable has only two values, so that it is always at an end."""
    if isinstance(variable, Choice):
        return len(variable.values) == 2
    return _moved(variable, variable.low, 1) >= variable.high
