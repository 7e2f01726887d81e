"""The report's first page, which is for the person who decides.

It says what to change from today, which is the study's baseline, what that gains, what it does to
each other output, and which limits bind. The gains and their intervals come from the confirmation
alone. A model serves only for the ranges that are about as good, for rounding the settings, and as
evidence that a limit binds.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from simwright.core.answer import Estimate
from simwright.core.labels import split_unit, with_unit
from simwright.core.variables import Design, Permutation, Subset
from simwright.report import binding, summary
from simwright.report.analysis import Analysis, GoodRange
from simwright.runtime.output_changes import Change, from_gain

# The page names up to this many variables as those that matter most, if each has such a share.
MAX_IMPORTANT, MIN_IMPORTANCE = 3, 0.1
# A value is about as good as the pick's if it gives up no more than this share of a clear gain.
LOSS_OF_GAIN = 0.1
# Ranges and importance take time as the square of a design's size, so larger designs go without.
MAX_MODELLED_SIZE = 40


@dataclass(frozen=True)
class SettingRow:
    """One variable's setting, as lines of text. They are empty where it does not apply.

    `step` is the change from today, such as `+2`, and `good` the values that are about as good.
    """

    name: str
    lines: list[str]
    today: list[str]
    changed: bool
    step: str
    good: str


@dataclass(frozen=True)
class OutputRow:
    """One output at the pick and today. `sign` is 1 if lower is better, -1 if higher, or else 0."""

    name: str
    unit: str
    sign: int
    value: Estimate
    today: Estimate | None
    difference: Estimate | None

    @property
    def direction(self) -> int:
        """1 if the output clearly rises from today, -1 if it clearly falls, and otherwise 0."""
        if self.difference is None or self.is_same:
            return 0
        return (self.difference.low > 0) - (self.difference.high < 0)

    @property
    def is_same(self) -> bool:
        """Whether the output differs from today's by no more than rounding error."""
        if self.difference is None:
            return False
        return max(-self.difference.low, self.difference.high) <= 1e-14 * abs(self.value.mean)

    @property
    def sense(self) -> str:
        """What the difference shows. Only an objective is "better" or "worse"."""
        if not self.direction:
            return "the same" if self.is_same else "not clearly different"
        if self.sign:
            return "better" if self.direction != self.sign else "worse"
        return "higher" if self.direction > 0 else "lower"

    @property
    def share(self) -> float | None:
        """The size of the difference as a share of today's value, where that means something."""
        if not (self.today and self.difference) or self.unit.startswith(("%", "°", "dB")):
            return None
        is_positive = min(self.today.low, self.value.mean) > 0
        return abs(self.difference.mean) / self.today.mean if is_positive else None

    def texts(self, estimate: Estimate) -> tuple[str, str]:
        """Return an estimate's mean with its unit, and its interval if it has one."""
        mean, *ends = summary.interval_numbers(estimate)
        return with_unit(mean, self.unit), summary.span(ends, self.unit)

    def amount(self, size: float) -> str:
        """Return the size of some change in the output, to two digits and with its unit."""
        return with_unit(summary.number(size, size), self.difference_unit)

    @property
    def difference_texts(self) -> tuple[str, str]:
        """The difference with its sign and unit, and its interval if it has one."""
        mean, *ends = map(summary.signed, self._differences)
        return with_unit(mean, self.difference_unit), summary.span(ends, self.difference_unit)

    @property
    def sizes(self) -> list[str]:
        """The difference and the ends of its interval, without their signs and with their unit."""
        return [with_unit(text.lstrip("-"), self.difference_unit) for text in self._differences]

    @property
    def difference_unit(self) -> str:
        """The unit of a difference. That of two percentages is in points."""
        return summary.difference_unit(self.unit)

    @property
    def _differences(self) -> list[str]:
        assert self.difference, "the output was compared with today's"
        if self.is_same:
            return ["0"]
        return summary.interval_numbers(self.difference, self.value.mean, beside=0.0)


class FirstPage:
    """The figures of a finished run's first page. `changes` replace those of the run's pick."""

    def __init__(self, analysis: Analysis, changes: Mapping[str, Change] | None = None) -> None:
        self._analysis, self._run, self._answer = analysis, analysis.run, analysis.answer
        self._changes = changes

    # What to change

    def settings(self, design: Design, baseline: Design | None) -> list[SettingRow]:
        """Return a row for each variable, with those that change from today first."""
        today, rows, design = baseline or {}, [], design | self.rounded
        for name in dict.fromkeys([*design, *today]):
            both = name in design and name in today
            changed = bool(baseline) and not (both and design[name] == today[name])
            rows.append(
                SettingRow(
                    name,
                    lines=self._lines(name, design[name]) if name in design else [],
                    today=self._lines(name, today[name]) if name in today else [],
                    changed=changed,
                    step=self._step(name, design[name], today[name]) if both and changed else "",
                    good=self._good(name, self.good_ranges.get(name)),
                )
            )
        return sorted(rows, key=lambda row: not row.changed)

    @cached_property
    def rounded(self) -> Design:
        """Those of the pick's settings that the page shows with fewer digits."""
        if not self.good_ranges:
            return {}
        pick, design = self._answer.design or {}, self._analysis.rounded_pick(self.good_ranges)
        return {name: value for name, value in design.items() if value != pick[name]}

    def _lines(self, name: str, value: Any) -> list[str]:
        variable = self._run.problem.space.variables.get(name)
        if isinstance(variable, Permutation):
            return [" → ".join(map(str, value))]
        if isinstance(variable, Subset):
            return [", ".join(map(str, value)) or "none"]
        if summary.is_shares(value):
            return [f"{summary.clip(part, 60)} {share:.1%}" for part, share in value.items()]
        within, unit = self._answer.fine_ranges.get(name), self._run.labels.unit(name)
        return [summary.clip(summary.setting(value, within, unit), 300)]

    def _step(self, name: str, value: Any, today: Any) -> str:
        if isinstance(self._run.problem.space.variables.get(name), Subset):
            moves = {"add": (value, today), "drop": (today, value)}
            items = {verb: [str(i) for i in a if i not in b] for verb, (a, b) in moves.items()}
            return "; ".join(f"{verb} {', '.join(each)}" for verb, each in items.items() if each)
        if name not in self._run.spec.variables or {type(value), type(today)} - {int, float}:
            return ""
        unit = self._run.labels.unit(name)
        return with_unit(summary.signed(summary.number(value - today)), split_unit(unit)[0])

    def _good(self, name: str, good: GoodRange | None) -> str:
        if good is None or isinstance(self._run.problem.space.variables[name], Subset):
            return ""
        if good.values is not None:
            others = [value for value in good.values if value != good.picked]
            return ", ".join(map(summary.setting, others)) or "no other"
        if good.low == good.high:
            return "no other"
        low, high = float(good.low or 0), float(good.high or 0)
        whole = isinstance(good.low, int) and isinstance(good.high, int)
        ends = [summary.number(end, 0 if whole else high - low) for end in (low, high)]
        return summary.span(ends, self._run.labels.unit(name))

    @property
    def _has_model(self) -> bool:
        analysis = self._analysis
        if not analysis.models_designs:
            return False
        space = analysis.problem.space
        is_small = max(space.size, len(space.columns)) <= MAX_MODELLED_SIZE
        return is_small and all(map(analysis.can_model, analysis.signs))

    @cached_property
    def good_ranges(self) -> dict[str, GoodRange]:
        """The values of each variable that a model finds about as good, if there is a model."""
        if self._answer.feasible is False or not self._has_model:
            return {}
        gains = {row.name: row.difference for row in self.objectives if row.sense == "better"}
        tolerances = {name: LOSS_OF_GAIN * abs(gain.mean) for name, gain in gains.items() if gain}
        return self._analysis.good_ranges(tolerances)

    @property
    def tolerances(self) -> dict[str, float]:
        """How much of each objective a value that is about as good may lose."""
        return next(iter(self.good_ranges.values())).tolerances

    @cached_property
    def important(self) -> list[str]:
        """The variables on which the objective depends most, if only some of them matter much."""
        analysis = self._analysis
        if not self._has_model or len(analysis.problem.space.variables) <= 2:
            return []
        shares = analysis.importance()
        leading = [name for name, share in shares.items() if share >= MIN_IMPORTANCE]
        leading = leading[: min(MAX_IMPORTANT, len(shares) - 1)]
        supported = analysis.supported_leaders() if leading else []
        return leading if {*leading} <= {*supported} else []

    # What that gains and costs

    @cached_property
    def objectives(self) -> list[OutputRow]:
        """The objective, or each of several."""
        answer, changes = self._answer, self._changes
        if changes:
            return [self._row(answer.objective, changes[answer.objective], answer.direction)]
        if trade_off := answer.trade_off:
            point = next(point for point in answer.front if point.design == answer.design)
            return [
                self._row(
                    name,
                    from_gain(
                        point.estimates[name],
                        trade_off.baseline.get(name),
                        trade_off.gains.get(name),
                        direction,
                    ),
                    direction,
                )
                for name, direction in trade_off.objectives.items()
            ]
        if answer.estimate is None:
            return []
        return [self.objective_against(answer.estimate, answer.baseline, answer.gain)]

    def objective_against(
        self, value: Estimate, rival: Estimate | None, gain: Estimate | None
    ) -> OutputRow:
        """Return the objective's row for its `gain` over a rival, such as today's design."""
        name, direction = self._answer.objective, self._answer.direction
        return self._row(name, from_gain(value, rival, gain, direction), direction)

    @cached_property
    def outputs(self) -> list[OutputRow]:
        """The other outputs: those with limits first, and then those that clearly change."""
        objectives = {row.name for row in self.objectives}
        rows = [self._row(n, change) for n, change in self._measured.items() if n not in objectives]
        limited = {name for limit in self._run.problem.limits for name in limit.terms}
        labelled = self._run.labels.table
        return sorted(
            rows, key=lambda r: (r.name not in limited, r.name not in labelled, not r.direction)
        )

    @cached_property
    def _measured(self) -> dict[str, Change]:
        return self._analysis.changes() if self._changes is None else dict(self._changes)

    def figures(
        self, name: str, value: Estimate, today: Estimate | None, difference: Estimate | None
    ) -> OutputRow:
        """Return the row for other estimates of an output, such as those of one group of agents."""
        return self._row(name, Change(value, today, difference))

    def _row(self, name: str, change: Change, direction: str = "") -> OutputRow:
        unit, sign = self._run.labels.unit(name), {"minimize": 1, "maximize": -1}.get(direction, 0)
        return OutputRow(name, unit, sign, change.pick, change.baseline, change.difference)

    # Which limits bind

    @cached_property
    def limits(self) -> list[binding.OutputLimit]:
        """The limits on outputs, with those that are not met first, and then those that bind."""
        limits = binding.output_limits(self._analysis)
        return sorted(limits, key=lambda limit: (limit.verdict.verdict == "met", not limit.binds))

    @cached_property
    def binding_constraints(self) -> list[binding.BindingConstraint]:
        """The constraints on variables that bind."""
        space, design = self._run.problem.space, self._answer.design
        if not design:
            return []
        # A calibration's space also has its parameters, which no constraint names.
        if len(space.constraints) and self._run.spec.parameters:
            design = space.middle() | design
        return binding.binding_constraints(space, design)

    @property
    def other_constraints(self) -> list[str]:
        """The other constraints on variables, which the design meets too."""
        return binding.other_constraints(self._run, self.binding_constraints)

    @cached_property
    def range_ends(self) -> dict[str, binding.RangeEnd]:
        """The variables that are at an end of their range."""
        return binding.range_ends(self._run, self._answer.design or {})
