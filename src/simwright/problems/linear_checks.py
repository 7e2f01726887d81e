"""Linear constraints, recovered from a function that only says whether a design is allowed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from simwright.core.variables import Integer, Real


def linear_constraints(
    check: Callable[[tuple[Any, ...]], object], variables: Mapping[str, Real | Integer]
) -> list[str]:
    """The linear constraints that `check` demands, but for those that the bounds ensure.

    It is called on symbols, which record each comparison and answer yes. Answering no to each in
    turn then shows that it insists on them all. If it does not, or is not linear, there are none.
    """

    def trace(denied: int | None) -> tuple[bool, list[tuple[_Form, str]]]:
        seen: list[tuple[_Form, str]] = []

        def compare(form: _Form, sign: str) -> bool:
            seen.append((form, sign))
            return len(seen) - 1 != denied

        return bool(check(tuple(_Form({n: 1.0}, 0.0, compare) for n in variables))), seen

    try:
        passed, seen = trace(None)
        # After a comparison that is only a branch, the later ones may hold on that branch alone.
        if not passed or any(trace(index)[0] for index in range(len(seen))):
            return []
    except TypeError:
        return []
    return [form.text(sign) for form, sign in seen if not form.always(sign, variables)]


@dataclass(frozen=True, eq=False)
class _Form:
    """A linear form in the variables. Anything that is not linear raises `TypeError`."""

    terms: Mapping[str, float]
    constant: float
    compare: Callable[["_Form", str], bool]

    def __add__(self, other: "_Form | float") -> "_Form":
        if not isinstance(other, _Form):
            return _Form(self.terms, self.constant + float(other), self.compare)
        sums = {name: self.terms.get(name, 0.0) + weight for name, weight in other.terms.items()}
        return _Form({**self.terms, **sums}, self.constant + other.constant, self.compare)

    def __mul__(self, factor: float) -> "_Form":
        terms = {name: weight * float(factor) for name, weight in self.terms.items()}
        return _Form(terms, self.constant * float(factor), self.compare)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: "_Form | float") -> "_Form":
        return self + other * -1

    def __round__(self, digits: int = 0) -> "_Form":
        if digits < 8:
            raise TypeError("rounding is linear only where it forgives a floating-point error")
        return self

    def __bool__(self) -> bool:
        raise TypeError("a form has no truth value")

    def __le__(self, other: "_Form | float") -> bool:
        return self.compare(self - other, "<=")

    def __lt__(self, other: "_Form | float") -> bool:
        return self.compare(self - other, "<")

    def __ge__(self, other: "_Form | float") -> bool:
        return self.compare(self - other, ">=")

    def __gt__(self, other: "_Form | float") -> bool:
        return self.compare(self - other, ">")

    def __eq__(self, other: Any) -> bool:
        return self.compare(self - other, "==")

    def always(self, sign: str, variables: Mapping[str, Real | Integer]) -> bool:
        """Whether `form sign 0` holds everywhere within the variables' bounds."""
        ends = [(w * variables[n].low, w * variables[n].high) for n, w in self.terms.items()]
        least, most = (sum(map(end, ends)) + self.constant for end in (min, max))
        holds = {"<=": most <= 0, "<": most < 0, ">=": least >= 0, ">": least > 0}
        return holds.get(sign, least == most == 0)

    def text(self, sign: str) -> str:
        """`form sign 0` as a study would write it."""
        terms = (n if w == 1 else f"{_digits(w)} * {n}" for n, w in self.terms.items() if w)
        left = " + ".join(terms).replace("+ -1 * ", "- ").replace("+ -", "- ")
        return f"{left} {sign} {_digits(0.0 - self.constant)}"


def _digits(value: float) -> str:
    return repr(value).removesuffix(".0")
