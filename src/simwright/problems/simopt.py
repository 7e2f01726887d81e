"""The problems of SimOpt, the public test bed for simulation optimisation.

A replication at seed s is SimOpt's own on stream 0, subsubstream s, with one substream for each of
the model's generators. SimOpt's gradients, budget and initial solution are not used.
"""

import importlib
import inspect
import math
import pkgutil
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from simwright.core.checks import is_real
from simwright.core.errors import InputError, suggest
from simwright.core.problem import Builtin
from simwright.core.variables import Design, Integer, Real
from simwright.problems.linear_checks import linear_constraints

Bound = float | Sequence[float] | None

_UNUSABLE = {
    "ERM-EXAMPLE-1": "it reads a file that SimOpt does not ship, and ignores its seed",
}


@dataclass(frozen=True)
class _Simulator:
    """A picklable simulator. SimOpt's problems keep state, so each replication has its own."""

    kind: type[Any]
    problem_factors: Mapping[str, Any]
    model_factors: Mapping[str, Any]

    def problem(self) -> Any:
        return self.kind(
            fixed_factors=dict(self.problem_factors), model_fixed_factors=dict(self.model_factors)
        )

    def __call__(self, design: Design, seed: int) -> dict[str, float]:
        from mrg32k3a.mrg32k3a import MRG32k3a
        from simopt.base import Solution

        problem = self.problem()
        x = tuple(design[name] for name in _names(problem))
        # SimOpt itself would simulate such a design and return a value.
        if not problem.check_deterministic_constraints(x):
            raise ValueError(f"the design breaks a deterministic constraint of {problem.name}")
        solution = Solution(x, problem)
        streams = [MRG32k3a(s_ss_sss_index=[0, i, seed]) for i in range(problem.model.n_rngs)]
        solution.attach_rngs(streams, copy=False)
        problem.simulate(solution, 1)
        values = [*solution.objectives.flat, *solution.stoch_constraints.flat]
        return dict(zip(["objective", *_limited(problem)], map(float, values), strict=True))


def simopt_problem(
    name: str,
    low: Bound = None,
    high: Bound = None,
    factors: Mapping[str, Any] | None = None,
    **given: object,
) -> Builtin:
    """SimOpt's problem `name`, within the box from `low` to `high`, with some factors changed."""
    for key in given:
        raise InputError(
            f"SimOpt has no option {key!r}. {suggest(key, ['low', 'high', 'factors'])}"
        )
    simulator = _simulator(_find(name), {} if factors is None else factors)
    try:
        problem = simulator.problem()
    except ValidationError as error:
        causes = (": ".join([*map(str, e["loc"][:1]), e["msg"]]) for e in error.errors())
        raise InputError(f"factors: {name} refuses them. {'; '.join(causes)}") from None
    variables = _variables(problem, low, high)
    limited = _limited(problem)
    return Builtin(
        simulate=simulator,
        variables=variables,
        objective="objective",
        maximize=problem.minmax[0] > 0,
        constraints=[
            *linear_constraints(problem.check_deterministic_constraints, variables),
            *(f"{output} <= 0" for output in limited),
        ],
        description=f"{problem.class_name}. {' '.join((problem.model.__doc__ or '').split())}",
        outputs={"objective": problem.class_name}
        | dict.fromkeys(limited, "a stochastic constraint, met if its mean is zero or less"),
    )


def simopt_problems() -> dict[str, type[Any]]:
    """SimOpt's problem classes by name. Its own directory also loads its solvers, which is slow."""
    try:
        import simopt.models
        from simopt.base import Problem
    except ImportError as error:
        raise InputError(
            f"SimOpt is not installed ({error}). "
            'Run `pip install ".[simopt]"` in your clone of Simwright.'
        ) from None
    found = pkgutil.iter_modules(simopt.models.__path__, "simopt.models.")
    modules = [importlib.import_module(module.name) for module in found]
    classes: Iterable[Any] = (
        kind for module in modules for _, kind in inspect.getmembers(module, inspect.isclass)
    )
    return {k.class_name_abbr: k for k in classes if issubclass(k, Problem) and k is not Problem}


def _find(name: object) -> type[Any]:
    problems = simopt_problems()
    key = str(name).strip().upper()
    if key in _UNUSABLE:
        raise InputError(f"SimOpt's {key} cannot be used: {_UNUSABLE[key]}. Name another problem.")
    if key not in problems:
        usable = ", ".join(sorted(problems.keys() - _UNUSABLE.keys()))
        raise InputError(f"SimOpt has no problem {name!r}. Use one of: {usable}.")
    return problems[key]


def _simulator(kind: type[Any], factors: object) -> _Simulator:
    """Share the factors between the problem and its model, which both ignore unknown ones."""
    if not isinstance(factors, Mapping):
        raise InputError(f"factors is {factors!r}. Give a table, such as {{ demand_mean = 50 }}.")
    own = _fields(kind.config_class).keys() - {"budget"}
    model = _fields(kind.model_class.config_class).keys() - kind.model_decision_factors
    for key in factors:
        if key not in own | model:
            raise InputError(
                f"factors: {key!r} is no fixed factor of {kind.class_name_abbr}. "
                + suggest(str(key), sorted(own | model))
            )
    return _Simulator(
        kind,
        {key: value for key, value in factors.items() if key in own},
        {key: value for key, value in factors.items() if key in model},
    )


def _fields(config: Any) -> dict[str, Any]:
    return {field.alias or name: field for name, field in config.model_fields.items()}


def _names(problem: Any) -> list[str]:
    return [f"x{i + 1}" for i in range(problem.dim)]


def _limited(problem: Any) -> list[str]:
    # In SAN-2 and CONTAM the count follows a factor, but the class declares that of the default.
    count = problem.n_stochastic_constraints
    if listed := problem.factors.get("constraint_nodes") or problem.factors.get("error_prob"):
        count = len(listed)
    return [f"constraint_{i + 1}" for i in range(count)]


def _variables(problem: Any, low: Bound, high: Bound) -> dict[str, Real | Integer]:
    names = _names(problem)
    own = {"low": problem.lower_bounds, "high": problem.upper_bounds}
    box = {key: _side(key, given, own[key], names) for key, given in (("low", low), ("high", high))}
    if missing := [key for key, side in box.items() if not all(map(math.isfinite, side))]:
        raise InputError(
            f"{problem.name} has infinite bounds, so it needs a box to search. Give "
            f"{' and '.join(missing)}: one finite number, or a list of {len(names)}. "
            f"SimOpt's own search starts at {list(problem.factors['initial_solution'])}."
        )
    variables: dict[str, Real | Integer] = {}
    for name, a, b, least, most in zip(names, *box.values(), *own.values(), strict=False):
        if not (least <= a <= most and least <= b <= most):
            raise InputError(
                f"low and high give {name} the range {a:g} to {b:g}, but {problem.name} allows "
                f"only {least:g} to {most:g}. Keep the box within that."
            )
        fields = _factors_set_by(problem, names.index(name))
        meaning = "affects " + " and ".join(f"{k} ({f.description})" for k, f in fields.items())
        # SimOpt does not say which variables of a mixed problem are whole, but its model does.
        whole = all(field.annotation is int for field in fields.values())
        kind = problem.variable_type.name
        try:
            if kind == "DISCRETE" or (kind == "MIXED" and whole):
                variables[name] = Integer(math.ceil(a), math.floor(b), description=meaning)
            else:
                variables[name] = Real(a, b, description=meaning)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return variables


def _factors_set_by(problem: Any, index: int) -> dict[str, Any]:
    before = problem.vector_to_factor_dict((1,) * problem.dim)
    after = problem.vector_to_factor_dict(tuple(1 + (i == index) for i in range(problem.dim)))
    fields = _fields(problem.model.config_class)
    return {key: field for key, field in fields.items() if before.get(key) != after.get(key)}


def _side(key: str, given: Any, own: Sequence[float], names: Sequence[str]) -> list[float]:
    if given is None:
        return list(own)
    given = given.tolist() if hasattr(given, "tolist") else given
    values = list(given) if isinstance(given, list | tuple) else [given] * len(names)
    if len(values) != len(names) or not all(is_real(value) for value in values):
        raise InputError(
            f"{key} is {given!r}. Give one number, or a list with one each for x1 to {names[-1]}."
        )
    return values
