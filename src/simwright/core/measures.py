"""Risk measures: a quantile, a CVaR or a probability of one output, over replications.

    quantile(wait, 0.95)      the value that 95% of replications stay at or below
    cvar(loss, 0.9)           the mean of the worst tenth of replications
    probability(wait > 30)    the share of replications in which the event happens

The arguments are read by the parser in `core/expressions`, so nothing is run as code. The intervals
are in `tools/confirmation/risk.py`, and the search's model is in `tools/surrogate/risk_scores.py`.
"""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from simwright.core.arrays import Floats
from simwright.core.errors import InputError, error_prefix
from simwright.core.expressions.parser import Apply, Constant, Name, Tree, parse
from simwright.core.expressions.trees import Resolver, Scope, evaluator, names_in

# A level closer than this to 0 or 1 would take millions of replications to confirm.
MIN_TAIL_SHARE = 1e-5
# The interval of a CVaR holds its level once the sample is expected to have this many results in
# the tail.
MIN_TAIL_RESULTS = 10
# With fewer replications, the interval of a probability would cover most of its range.
MIN_FOR_PROBABILITY = 30

_EXAMPLES = {
    "quantile": "quantile(wait, 0.95)",
    "cvar": "cvar(loss, 0.9)",
    "probability": "probability(wait > 30)",
}
# Names that people know from elsewhere, and what to write instead.
_OTHER_NAMES = {"percentile": "quantile", "prob": "probability", "chance": "probability"}
# With a space before its bracket, a call must also have a comma or a comparison, since an output
# may well be named `probability (%)`.
_CALL = re.compile(
    rf"(?i)`[^`]*`|(?<![\w.])({'|'.join([*_EXAMPLES, *_OTHER_NAMES])})(?:\(| +\((?=[^()]*[,<>=]))"
)
_BRACKET = re.compile(r"`[^`]*`|[()]")
_TESTS = ("<", "<=", ">", ">=", "==", "!=", "and", "or", "not")
_SHARES_IN_WORDS = {0.5: "half", 0.25: "quarter", 0.2: "fifth", 0.1: "tenth"}


@dataclass(frozen=True)
class Measure:
    """A risk measure of one output.

    Attributes:
        text: The measure as the user wrote it.
        kind: Which measure it is.
        output: The output that each replication must give.
        level: The level of a quantile or a CVaR.
        low_is_worst: Whether the measure is maximised or bounded from below. A CVaR then averages
            the lowest results. A quantile and a probability mean the same either way.
        event: For a probability, the test of the output.
    """

    text: str
    kind: Literal["quantile", "cvar", "probability"]
    output: str
    level: float = 0.0
    low_is_worst: bool = False
    event: Tree | None = None

    @property
    def description(self) -> str:
        """The measure in plain words, such as `the 95th percentile of wait`."""
        if isinstance(self.event, Name):
            return f"the probability that {self.output} is not 0"
        if self.kind == "probability":
            return f"the probability that {self.text.partition('(')[2][:-1].strip()}"
        if self.kind == "cvar":
            share = round(1 - self.level, 12)
            words = _SHARES_IN_WORDS.get(share, f"{100 * share:.10g}%")
            side = "lowest" if self.low_is_worst else "highest"
            return f"the mean of the {side} {words} of {self.output}"
        if self.level == 0.5:
            return f"the median of {self.output}"
        percent = f"{100 * self.level:.10g}"
        irregular = "." not in percent and percent[-2:-1] != "1"
        ending = {"1": "st", "2": "nd", "3": "rd"}.get(percent[-1], "th") if irregular else "th"
        return f"the {percent}{ending} percentile of {self.output}"

    @property
    def threshold(self) -> tuple[float, float] | None:
        """For an event such as `wait > 30`, its side (1 if above, -1 if below) and its number."""
        if isinstance(self.event, Apply) and self.event.operation[0] in "<>":
            side = 1.0 if self.event.operation[0] == ">" else -1.0
            match self.event.arguments:
                case (Name(), Constant(value)):
                    return side, float(value)
                case (Constant(value), Name()):
                    return -side, float(value)
        return None

    def with_event(self, comparison: str, number: float) -> "Measure":
        """Return the probability that the output compares so with the number."""
        event = Apply(comparison, (Name(self.output), Constant(number)))
        text = f"probability({self.output} {comparison} {number:g})"
        return Measure(text, "probability", self.output, event=event)

    def happened(self, values: ArrayLike) -> Floats:
        """Return 1 for each of the output's values at which the event happens, and otherwise 0."""
        assert self.event, "only a probability has an event"
        with np.errstate(all="ignore"):
            found = evaluator(self.event)({self.output: np.asarray(values, dtype=float)})
        return np.asarray(np.not_equal(found, 0), dtype=float)

    def of(self, values: ArrayLike) -> float:
        """Return the measure of a sample of the output, which must not be empty."""
        if self.kind == "probability":
            return float(self.happened(values).mean())
        ordered = np.sort(np.asarray(values, dtype=float))
        if self.kind == "quantile":
            return float(ordered[max(math.ceil(round(self.level * len(ordered), 9)) - 1, 0)])
        worst_first = ordered if self.low_is_worst else ordered[::-1]
        weights = np.clip((1 - self.level) * len(ordered) - np.arange(len(ordered)), 0, 1)
        return float(worst_first[0] + (worst_first - worst_first[0]) @ (weights / weights.sum()))

    def replications_needed(self, confidence: float = 0.95, bound: float | None = None) -> int:
        """Return the fewest replications that give the measure an interval at this confidence.

        A sample must be large enough that it would seldom miss the tail altogether. With a `bound`
        on a probability, it must be large enough that no event at all would show the limit is met.
        """
        share = min(self.level, 1 - self.level)
        if self.kind == "probability":
            share = 0.5 if bound is None else 1 - bound if self.low_is_worst else bound
        to_see_tail = math.ceil(math.log((1 - confidence) / 2) / math.log1p(-share))
        if self.kind == "cvar":
            return max(to_see_tail, math.ceil(round(MIN_TAIL_RESULTS / share, 6)))
        return max(to_see_tail, MIN_FOR_PROBABILITY if self.kind == "probability" else 0)


def calls_in(text: str) -> Iterator[tuple[int, int]]:
    """Yield the start and the end of each call of a measure. An unclosed one ends with the text."""
    at = 0
    while match := _CALL.search(text, at):
        at, depth = match.end(), 1
        if match[1] is None:
            continue
        for bracket in _BRACKET.finditer(text, at):
            depth += {"(": 1, ")": -1}.get(bracket[0], 0)
            if not depth:
                at = bracket.end()
                break
        else:
            at = len(text)
        yield match.start(), at


def mentions_measure(text: object) -> bool:
    """Return whether an objective or a constraint calls a risk measure, rightly or not."""
    return isinstance(text, str) and next(calls_in(text), None) is not None


def output_of(objective: str, names: Collection[str] = ()) -> str:
    """Return the output behind an objective: that of its risk measure, or else the objective."""
    return measure.output if (measure := read_measure(objective, names=names)) else objective


def read_measure(
    text: str, *, low_is_worst: bool = False, names: Collection[str] = ()
) -> Measure | None:
    """Return the measure that the text states, or None if it is the name of an output.

    `names` are the known outputs, which need no backticks whatever characters they have.
    """
    text = text.strip()
    if text in names or not (calls := list(calls_in(text))):
        return None
    with error_prefix(f"{text[:200]!r}: "):
        written, _, arguments = text[calls[0][0] :].partition("(")
        kind = written.strip().lower()
        if kind in _OTHER_NAMES:
            raise InputError(f"write it as in {_EXAMPLES[_OTHER_NAMES[kind]]}.")
        if calls != [(0, len(text))] or not text.endswith(")"):
            raise InputError(f"a risk measure must stand alone, as in {_EXAMPLES[kind]}.")
        if kind == "probability":
            output, event = _read_event(arguments[:-1], names)
            return Measure(text, "probability", output, low_is_worst=low_is_worst, event=event)
        output, level = _read_output_and_level(kind, arguments[:-1], names)
        return Measure(text, "cvar" if kind == "cvar" else "quantile", output, level, low_is_worst)


def _parsed(kind: str, text: str, names: Collection[str]) -> Tree:
    try:
        return parse(text, names)
    except InputError as error:
        raise InputError(
            f"in {text.strip()[:80]!r}, {error} Write it as in {_EXAMPLES[kind]}, with backticks "
            "around a name that has spaces or signs."
        ) from None


def _read_output_and_level(kind: str, arguments: str, names: Collection[str]) -> tuple[str, float]:
    first, comma, last = arguments.rpartition(",")
    if not comma:
        raise InputError(f"give an output and a level, as in {_EXAMPLES[kind]}.")
    output, level = _parsed(kind, first, names), _parsed(kind, last, ())
    if not isinstance(output, Name):
        raise InputError(
            f"its first argument must name one output, as in {_EXAMPLES[kind]}. For a formula, "
            "have the simulator work it out and return it."
        )
    value = level.value if isinstance(level, Constant) else None
    if not isinstance(value, float) or not MIN_TAIL_SHARE <= value <= 1 - MIN_TAIL_SHARE:
        raise InputError(
            f"its level must be a number from {MIN_TAIL_SHARE:.5f} to {1 - MIN_TAIL_SHARE:.5f}, "
            f"as in {_EXAMPLES[kind]}."
        )
    if kind == "cvar" and value < 0.5:
        raise InputError(
            f"that is the mean of the worst {100 * (1 - value):.10g}% of replications. For the "
            f"worst {100 * value:.10g}%, give the level {1 - value:.10g}. The worst results are "
            "the lowest if the measure is maximised or has a lower limit."
        )
    return output.name, value


def _read_event(text: str, names: Collection[str]) -> tuple[str, Tree]:
    tree = _parsed("probability", text, names)
    if len(outputs := list(dict.fromkeys(names_in(tree)))) != 1:
        raise InputError(
            f"its event must compare one output with numbers, as in {_EXAMPLES['probability']}. "
            "For any other event, have the simulator return 1 if it happened and otherwise 0."
        )
    event = Resolver(Scope(outputs)).resolve(tree, {})
    if not (isinstance(event, Name) or (isinstance(event, Apply) and event.operation in _TESTS)):
        raise InputError(f"its event needs a comparison, as in {_EXAMPLES['probability']}.")
    return outputs[0], event
