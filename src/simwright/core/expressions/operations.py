"""Every operation that a formula may use. A formula can do nothing else.

Each works elementwise on NumPy arrays that broadcast. Truth is 1 and falsehood is 0. The building
blocks accept any real arguments, and stay finite and continuous outside their usual range, because
a fit tries parameters that make no physical sense on its way to those that do.
"""

import inspect
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from types import ModuleType
from typing import Any

import numpy as np

Array = Any
# The floor of a width, a mean or a load, which the blocks divide by or take the logarithm of.
TINY = 1e-12


@dataclass(frozen=True)
class Operation:
    """A function of arrays. `meaning` describes a building block in the prompt and the docs.

    A `costly` one calls a special function, so it is worth finding which of its rows are the same.
    """

    function: Callable[..., Array]
    meaning: str = ""
    costly: bool = False

    @cached_property
    def arguments(self) -> list[inspect.Parameter]:
        """The function's arguments, with their defaults."""
        return list(inspect.signature(self.function).parameters.values())

    @property
    def takes_any_number(self) -> bool:
        """Whether it takes a list of values of any length, as `sum` does."""
        return self.arguments[-1].kind is inspect.Parameter.VAR_POSITIONAL

    def usage(self, name: str) -> str:
        """Return how a call is written, such as `normal_cdf(x, mean=0, sd=1)`."""
        written = [
            "a, b, ..."
            if argument.kind is argument.VAR_POSITIONAL
            else argument.name
            + ("" if argument.default is argument.empty else f"={argument.default:g}")
            for argument in self.arguments
        ]
        return f"{name}({', '.join(written)})"


def _special() -> ModuleType:
    # Most formulas need no special function, and checking a study file should be quick.
    from scipy import special

    return special


def _floor(x: Array) -> Array:
    return np.maximum(x, TINY)


def _sum(*values: Array) -> Array:
    return reduce(operator.add, values) if values else 0.0


def _product(*values: Array) -> Array:
    return reduce(operator.mul, values) if values else 1.0


def _mean(*values: Array) -> Array:
    return np.divide(_sum(*values), len(values))


def _variance(*values: Array) -> Array:
    mean = _mean(*values)
    return _mean(*(np.square(value - mean) for value in values))


def _norm(power: Array, *values: Array) -> Array:
    # Dividing by the largest value keeps a high power from overflowing.
    largest = reduce(np.maximum, map(np.abs, values), TINY)
    power = _floor(power)
    return largest * _sum(*((np.abs(value) / largest) ** power for value in values)) ** (1 / power)


def _test(compare: Callable[[Array, Array], Array]) -> Operation:
    return Operation(lambda a, b: np.multiply(compare(a, b), 1.0))


def _unary(function: Callable[[Array], Array]) -> Operation:
    return Operation(lambda x: function(x))


def _logistic(x: Array) -> Array:
    return 0.5 + 0.5 * np.tanh(0.5 * x)


def _softplus(x: Array, width: Array = 1.0) -> Array:
    return _floor(width) * np.logaddexp(0.0, x / _floor(width))


def _saturation(x: Array, half: Array, power: Array = 1.0) -> Array:
    return _logistic(power * (np.log(_floor(x)) - np.log(_floor(half))))


def _normal_pdf(x: Array, mean: Array = 0.0, sd: Array = 1.0) -> Array:
    return np.exp(-0.5 * np.square((x - mean) / _floor(sd))) / (_floor(sd) * math.sqrt(2 * math.pi))


def _normal_cdf(x: Array, mean: Array = 0.0, sd: Array = 1.0) -> Array:
    return _special().ndtr((x - mean) / _floor(sd))


def _normal_quantile(p: Array, mean: Array = 0.0, sd: Array = 1.0) -> Array:
    return mean + sd * _special().ndtri(np.clip(p, TINY, 1 - TINY))


def _gamma_shape_and_point(x: Array, mean: Array, sd: Array) -> tuple[Array, Array]:
    """Return the shape of the gamma distribution, and `x` in units of its scale."""
    # Beyond these shapes the distribution is a point for all purposes, and SciPy is slow.
    shape = np.clip(np.square(_floor(mean) / _floor(sd)), 1e-6, 1e8)
    return shape, _floor(x) * shape / _floor(mean)


def _gamma_cdf(x: Array, mean: Array, sd: Array) -> Array:
    return _special().gammainc(*_gamma_shape_and_point(x, mean, sd)) * (x > 0)


def _gamma_pdf(x: Array, mean: Array, sd: Array) -> Array:
    shape, point = _gamma_shape_and_point(x, mean, sd)
    return np.exp(shape * np.log(point) - point - _special().gammaln(shape)) / _floor(x) * (x > 0)


def _poisson_cdf(count: Array, mean: Array) -> Array:
    return _special().gammaincc(_floor(count + 1), _floor(mean))


def _shortage_normal(level: Array, mean: Array, sd: Array) -> Array:
    gap = (mean - level) / _floor(sd)
    return _floor(sd) * (_normal_pdf(gap) + gap * _normal_cdf(gap))


def _shortage_gamma(level: Array, mean: Array, sd: Array) -> Array:
    shape, point = _gamma_shape_and_point(level, mean, sd)
    # Q(k + 1, x) = Q(k, x) + x^k exp(-x) / k!, which saves one incomplete gamma function.
    step = np.exp(shape * np.log(point) - point - _special().gammaln(shape + 1))
    shortage = (mean - level) * _special().gammaincc(shape, point) + mean * step
    return np.where(level > 0, shortage, np.maximum(mean - level, 0.0))


def _newsvendor(expected_shortage: Callable[[Array, Array, Array], Array]) -> Callable[..., Array]:
    def cost(level: Array, mean: Array, sd: Array, holding: Array, shortage: Array) -> Array:
        return holding * (level - mean) + (holding + shortage) * expected_shortage(level, mean, sd)

    return cost


def _smooth_max(a: Array, b: Array, width: Array = 1.0) -> Array:
    """Clark (1961), equation 2: the mean of the larger of two normal quantities."""
    return a + _shortage_normal(a, b, width)


def _smooth_min(a: Array, b: Array, width: Array = 1.0) -> Array:
    return b - _shortage_normal(a, b, width)


def _erlang_loss(servers: Array, load: Array) -> Array:
    """Erlang's B formula, extended to fractional servers by the incomplete gamma function."""
    servers, load = np.maximum(servers, 0.0), _floor(load)
    tail = _special().gammaincc(servers + 1, load)
    exact = np.exp(servers * np.log(load) - load - _special().gammaln(servers + 1)) / tail
    # Far into overload the tail underflows, and all servers are always busy.
    return np.where(tail > 1e-280, exact, 1 - servers / load)


def _erlang_delay(servers: Array, load: Array) -> Array:
    lost, use = _erlang_loss(servers, load), np.minimum(_floor(load) / _floor(servers), 1.0)
    return lost / (1 - use + use * lost)


def _queue_length(servers: Array, load: Array, duration: Array = 1000.0) -> Array:
    """The M/M/c queue, joined to the fluid queue of an overload as in Kimber and Hollis (1979).

    With `delay` the chance of waiting, it solves L = delay * u / (1 - u) and
    L = (load - u * servers) * duration / 2 for the length L and the servers' actual use u.
    """
    servers, load, half = _floor(servers), _floor(load), _floor(duration) / 2
    delay = _erlang_delay(servers, load)
    linear, constant = half * (servers - load) + delay, delay * load * half
    root = np.sqrt(np.square(linear) + 4 * constant)
    return np.where(linear > 0, 2 * constant / (root + np.abs(linear)), (root - linear) / 2)


def _blocking(capacity: Array, utilisation: Array) -> Array:
    """The chance that an M/M/1/K queue is full, in a form that holds at a utilisation of 1."""
    places, decay = np.maximum(capacity, 0.0) + 1, -np.log(_floor(utilisation))
    return _special().exprel(decay) / (places * _special().exprel(places * decay))


# The operations that signs and keywords stand for.
OPERATORS: dict[str, Operation] = {
    "negative": _unary(operator.neg),
    "/": Operation(lambda a, b: np.divide(a, b)),
    "<": _test(operator.lt),
    "<=": _test(operator.le),
    ">": _test(operator.gt),
    ">=": _test(operator.ge),
    "==": _test(operator.eq),
    "!=": _test(operator.ne),
    "not": _unary(lambda x: np.equal(x, 0) * 1.0),
    "and": Operation(lambda *values: _product(*(np.not_equal(v, 0) * 1.0 for v in values))),
    "or": Operation(lambda *values: np.sign(_sum(*(np.not_equal(v, 0) * 1.0 for v in values)))),
}

# The operations that are called by name.
FUNCTIONS: dict[str, Operation] = {
    "sum": Operation(_sum),
    "product": Operation(_product),
    "mean": Operation(_mean),
    "variance": Operation(_variance),
    "min": Operation(lambda *values: reduce(np.minimum, values, math.inf)),
    "max": Operation(lambda *values: reduce(np.maximum, values, -math.inf)),
    "if": Operation(lambda test, then, otherwise: np.where(test, then, otherwise)),
    "clip": Operation(lambda x, low, high: np.clip(x, low, high)),
    "pow": Operation(lambda x, exponent: np.power(x, exponent)),
    "mod": Operation(lambda x, divisor: np.mod(x, divisor)),
    **{
        name: _unary(getattr(np, name))
        for name in "abs sqrt exp log log2 log10 log1p floor ceil round sign sin cos tanh".split()  # noqa: SIM905
    },
    "logistic": Operation(_logistic, "1 / (1 + exp(-x))"),
    "softplus": Operation(_softplus, "a smooth max(x, 0)"),
    "smooth_max": Operation(
        _smooth_max, "the mean of the larger, if a - b has standard deviation width", costly=True
    ),
    "smooth_min": Operation(_smooth_min, "the same for the smaller", costly=True),
    "norm": Operation(_norm, "(a^power + b^power + ...)^(1/power)"),
    "saturation": Operation(_saturation, "x^power / (x^power + half^power)"),
    "power_law": Operation(
        lambda x, scale, exponent: scale * _floor(x) ** exponent, "scale * x^exponent"
    ),
    "bump": Operation(
        lambda x, centre, width: np.exp(-0.5 * np.square((x - centre) / _floor(width))),
        "a bell curve of height 1",
    ),
    "normal_cdf": Operation(_normal_cdf, costly=True),
    "normal_pdf": Operation(_normal_pdf, costly=True),
    "normal_quantile": Operation(_normal_quantile, costly=True),
    "gamma_cdf": Operation(_gamma_cdf, costly=True),
    "gamma_pdf": Operation(_gamma_pdf, costly=True),
    "poisson_cdf": Operation(_poisson_cdf, costly=True),
    "shortage_normal": Operation(
        _shortage_normal, "the mean of max(demand - level, 0) for normal demand", costly=True
    ),
    "shortage_gamma": Operation(_shortage_gamma, "the same for gamma demand", costly=True),
    "newsvendor_normal": Operation(
        _newsvendor(_shortage_normal),
        "the mean cost of leftovers and shortages, at those unit costs, for normal demand",
        costly=True,
    ),
    "newsvendor_gamma": Operation(
        _newsvendor(_shortage_gamma), "the same for gamma demand", costly=True
    ),
    "erlang_loss": Operation(
        _erlang_loss,
        "the share turned away, where load is arrival rate times service time",
        costly=True,
    ),
    "erlang_delay": Operation(_erlang_delay, "the share who wait", costly=True),
    "queue_length": Operation(
        _queue_length,
        "the mean number waiting over duration service times, finite even in overload",
        costly=True,
    ),
    "blocking": Operation(
        _blocking, "the chance that a one-server queue of that capacity is full", costly=True
    ),
}

# Other spellings that people and models bring from Python, R and spreadsheets.
ALIASES = {
    "ln": "log",
    "count": "sum",
    "len": "sum",
    "prod": "product",
    "average": "mean",
    "var": "variance",
    "minimum": "min",
    "maximum": "max",
    "where": "if",
    "ifelse": "if",
    "clamp": "clip",
    "power": "pow",
    "sigmoid": "logistic",
    "erlang_b": "erlang_loss",
    "erlang_c": "erlang_delay",
}

OPERATIONS = OPERATORS | FUNCTIONS
