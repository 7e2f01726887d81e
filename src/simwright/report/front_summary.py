"""A front as plain sentences, which the terminal and the report share."""

import math
from string import ascii_uppercase

from simwright.core.answer import Answer, Estimate, FrontPoint, FrontStep, TradeOffAnswer
from simwright.core.wording import counted
from simwright.report import summary

# A line of the summary names at most this many of a design's variables.
_MAX_SETTINGS = 12


class FrontText:
    """The words for the finished answer of a study with several objectives.

    Attributes:
        balanced: The index of the balanced point in the front.
        letters: The letter of each confirmed point that the text names, by its index.
    """

    def __init__(self, answer: Answer) -> None:
        assert answer.trade_off, "the run has several objectives, and is finished"
        self.answer, self._labels = answer, answer.summary_facts.labels
        self.trade_off: TradeOffAnswer = answer.trade_off
        self.objectives = list(self.trade_off.objectives)
        self.balanced = [point.design for point in answer.front].index(answer.design or {})
        ends = {end for step in self.trade_off.steps for end in (step.start, step.end)}
        self.letters = dict(zip(sorted({self.balanced, *ends}), ascii_uppercase, strict=False))

    @property
    def point(self) -> FrontPoint:
        """The balanced point."""
        return self.answer.front[self.balanced]

    def name(self, objective: str) -> str:
        """Return an objective's label, or a risk measure in words."""
        label, words = self._labels.label(objective), self.trade_off.measures.get(objective)
        return summary.clip(words if words and label == objective else label, 80)

    def heading(self, objective: str) -> str:
        """Return what an objective's estimate is of, such as `Expected cost`."""
        return summary.clip(summary.estimate_title(self.answer, objective), 90)

    def amount(self, objective: str, value: float, within: float = 0.0) -> str:
        """Return a value of an objective with its unit."""
        output = self.trade_off.outputs.get(objective, objective)
        return self._labels.with_unit(output, summary.number(value, within))

    def ranged(self, objective: str, estimate: Estimate, size: float = 0.0) -> str:
        """Return an estimate such as `41.2 minutes (40.1 to 42.3)`."""
        width = summary.spread(estimate, size)
        mean = self.amount(objective, estimate.mean, width)
        low, high = (summary.number(end, width) for end in (estimate.low, estimate.high))
        return f"{mean} ({low} to {high})" if width else mean

    def lines(self) -> list[str]:
        """Return the summary: the balanced point, the other confirmed points, and the steps."""
        answer, point = self.answer, self.point
        count = point.estimates[self.objectives[0]].replications
        basis = "a deterministic simulator" if count == 1 else f"{count:,} fresh replications"
        settings = summary.setting_lines(answer, point.design, answer.summary_facts.baseline)
        lines = [f"{self.title()}:", *settings]
        for objective, estimate in point.estimates.items():
            unit = self._labels.unit(self.trade_off.outputs.get(objective, objective))
            value = summary.interval(estimate, unit=unit)
            lines.append(f"{self.heading(objective)}: {value}, from {basis}.")
        lines += [summary.failure_line(answer), *summary.verdict_lines(answer)]
        lines += [summary.feasibility_line(answer), *map(self._gain_line, self.trade_off.gains)]
        lines.append(self.overview())
        for index, letter in self.letters.items() if len(self.letters) > 1 else ():
            lines += self._point_lines(letter, answer.front[index])
        lines += [f"{self.move(step)} {self.step(step)}" for step in self.trade_off.steps]
        return [*lines, self.remainder()]

    def title(self) -> str:
        """Return the words that introduce the balanced point."""
        subject = "this design" if self.point.row is None else f"row {self.point.row}"
        if self.answer.feasible is False:
            return "The closest design" if self.point.row is None else f"The closest is {subject}"
        if len(self.answer.front) == 1:
            return f"Use {subject}"
        return f"For a balance of the objectives, use {subject} ({self.letters[self.balanced]})"

    def overview(self) -> str:
        """Return the sentence on the size of the front, and on what its intervals mean."""
        size, named = len(self.answer.front), len(self.letters)
        if self.answer.feasible is False:
            return ""
        if size == 1:
            return "No trade-off was found: no other design was seen to do better in any objective."
        overview = (
            f"The front has {size:,} designs, and each is better than the others in some way."
        )
        estimates = [
            e for index in self.letters for e in self.answer.front[index].estimates.values()
        ]
        if named == 1:
            return (
                f"{overview} Only this one is confirmed, so it may lie near one end of the front, "
                "and another may be a better balance."
            )
        if all(estimate.replications == 1 for estimate in estimates):
            return overview + f" These {named} span it." * (named < size)
        confidence = min(estimate.confidence for estimate in estimates)
        return (
            f"{overview} These {named} are confirmed, and with {confidence:.0%} confidence all of "
            "their intervals hold at once."
        )

    def remainder(self) -> str:
        """Return the sentence on the points that are not confirmed, if there are any."""
        others = [point for point in self.answer.front if not point.confirmed]
        if not others:
            return ""
        modelled = not others[0].estimates[self.objectives[0]].replications
        source = "a model's predictions" if modelled else "from the results that chose them"
        return (
            f"Not confirmed: {counted(len(others), 'design')} of the front. The estimates there "
            f"are {source}."
        )

    def move(self, step: FrontStep) -> str:
        """Return words such as `From A to B:`."""
        return f"From {self.letters[step.start]} to {self.letters[step.end]}:"

    def step(self, step: FrontStep) -> str:
        """Return what a step costs and buys and, for two objectives, at what rate."""
        costs, buys = self.changes(step)
        sides = {"the price": costs, "the gain": buys}
        parts = [f"{side} is {' and '.join(changes)}" for side, changes in sides.items() if changes]
        sentence = f"{', and '.join(parts)}." if parts else "nothing changes."
        return f"{sentence} That is {rate}." if (rate := self.rate(step)) else sentence

    def changes(self, step: FrontStep) -> tuple[list[str], list[str]]:
        """Return what gets worse and what gets better, such as `a rise in cost of 4.2`."""
        costs, buys, start = list[str](), list[str](), self.answer.front[step.start]
        for objective, gain in step.gains.items():
            if not gain.mean:
                continue
            is_better = gain.mean > 0
            ends = {"mean": -gain.mean, "low": 0.0 - gain.high, "high": 0.0 - gain.low}
            size = gain if is_better else gain.model_copy(update=ends)
            rises = is_better == (self.trade_off.objectives[objective] == "maximize")
            amount = self.ranged(objective, size, start.estimates[objective].mean)
            doubt = ", which may be noise" if size.low < 0 else ""
            change = (
                f"{'a rise' if rises else 'a fall'} in {self.name(objective)} of {amount}{doubt}"
            )
            (buys if is_better else costs).append(change)
        return costs, buys

    def rate(self, step: FrontStep) -> str:
        """Return the price of one unit gained, if there are two objectives and both surely move."""
        if len(step.gains) != 2:
            return ""
        (paid, cost), (bought, gain) = sorted(step.gains.items(), key=lambda item: item[1].mean)
        if not cost.high < 0 < gain.low:
            return ""
        # Every step is priced by one round amount, so that their rates can be compared.
        values = [point.estimates[bought].mean for point in self.answer.front]
        each = 10.0 ** math.floor(math.log10(max(max(values) - min(values), gain.mean) / 2))
        price = -cost.mean / gain.mean * each
        return (
            f"about {self.amount(paid, price, price)} in {self.name(paid)} for each change of "
            f"{self.amount(bought, each)} in {self.name(bought)}"
        )

    def _gain_line(self, objective: str) -> str:
        gain, baseline = self.trade_off.gains[objective], self.trade_off.baseline[objective]
        unit = self._labels.unit(objective)
        amount = summary.gain_interval(gain, baseline.mean, unit)
        return (
            f"Gain over the baseline in {self.name(objective)}: {amount}, so the design is "
            f"{summary.sense(gain)}. The baseline's is {summary.interval(baseline, unit=unit)}."
        )

    def _point_lines(self, letter: str, point: FrontPoint) -> list[str]:
        values = (f"{self.name(n)} {self.ranged(n, e)}" for n, e in point.estimates.items())
        settings = [f"{name} = {text}" for name, text in self._settings(point).items()]
        if len(settings) > _MAX_SETTINGS:
            settings[_MAX_SETTINGS:] = [f"and {len(settings) - _MAX_SETTINGS:,} more"]
        row = "" if point.row is None else f"row {point.row}: "
        doubt = "; a limit is undecided" if point.feasible is None else ""
        return [f"  {letter}  {'; '.join(values)}{doubt}", f"     {row}{', '.join(settings)}"]

    def _settings(self, point: FrontPoint) -> dict[str, str]:
        ranges = self.answer.fine_ranges
        return {name: summary.setting(v, ranges.get(name)) for name, v in point.design.items()}
