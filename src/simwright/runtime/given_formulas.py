"""Loads and checks what a study says about how its system works.

That is its `[mechanisms]`, its `approximation`, which is a cheap function of the user's own, and
its `recorded_replies`, which stand in for a model that writes formulas.
"""

import json
import math
import time
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.checks import check_function
from simwright.core.contract import Json, Records
from simwright.core.errors import InputError, error_prefix, suggest
from simwright.core.formulas.building import check_proposal
from simwright.core.problem import Problem
from simwright.core.variables import Design
from simwright.runtime.execution.failures import describe_exception
from simwright.runtime.execution.outputs import finite_numbers
from simwright.runtime.execution.python_file import PythonFile
from simwright.runtime.output_streams import PrintsToStderr
from simwright.runtime.spec import StudySpec
from simwright.runtime.text_files import read_text

FORMULA_KEYS = ("mechanisms", "approximation", "recorded_replies")
# What a stored study has in place of an approximation that was given as a Python object.
FROM_PYTHON = "a function given from Python"
_RECORD = "approximation"
# An approximation is tried on this many designs, whose values later show whether it has changed.
TRIAL_DESIGNS = 32
# A search calls it about a hundred times for each design that it proposes, so a call that takes
# longer than this adds seconds to each replication.
SLOW_SECONDS = 0.02
# The search returns to the same designs often, above all to those that it has simulated.
_REMEMBERED_DESIGNS = 20_000


class Approximation:
    """The user's function of a design, as `Formulas` with no parameters.

    A design at which the function fails or gives no finite number has the value NaN.
    """

    size = 0

    def __init__(
        self, function: Callable[[Design], Any], problem: Problem, file: PythonFile | None = None
    ) -> None:
        self.function, self._problem, self._file = function, problem, file
        self._at_point = lru_cache(maxsize=_REMEMBERED_DESIGNS)(self._outputs_at)
        self.nodes = list(self._checked_outputs())

    def evaluate(self, points: Floats, coordinates: Floats) -> dict[str, Floats]:
        """Return each output at points [..., d], broadcast against coordinates [..., 0]."""
        rows = np.ascontiguousarray(points, dtype=float).reshape(-1, points.shape[-1])
        values = np.array(
            self._within_surroundings(lambda: [self._at_point(r.tobytes()) for r in rows])
        )
        columns = values.reshape(*points.shape[:-1], len(self.nodes))
        shape = np.broadcast_shapes(points.shape[:-1], coordinates.shape[:-1])
        return {name: np.broadcast_to(columns[..., i], shape) for i, name in enumerate(self.nodes)}

    def jacobian(
        self, points: Floats, coordinates: Floats, names: Sequence[str]
    ) -> tuple[Floats, Floats]:
        """Return the named outputs [names, n], and their derivatives by no coordinates."""
        found = self.evaluate(points, coordinates)
        return np.stack([found[name] for name in names]), np.zeros((len(names), len(points), 0))

    def outputs(self, designs: Sequence[Design]) -> list[dict[str, float]]:
        """Return the finite outputs at each design. Those of a call that fails are empty."""
        return list(self._within_surroundings(lambda: [self._call_safely(d) for d in designs]))

    def trial_designs(self) -> list[Design]:
        """Return the designs whose outputs stand for the function in the journal."""
        space = self._problem.space
        return [*map(space.decode, space.sample(np.random.default_rng(0), TRIAL_DESIGNS))]

    def note_if_slow(self) -> list[str]:
        """Return a warning if the function is too slow to be called as often as it will be."""
        start = time.perf_counter()
        self.outputs([self._problem.space.middle()])
        if (seconds := time.perf_counter() - start) <= SLOW_SECONDS:
            return []
        return [
            f"Warning: the approximation took {seconds:.2g} s, and the search calls it about a "
            "hundred times for each replication. Make it faster, or state it as formulas."
        ]

    def _within_surroundings(self, work: Callable[[], Any]) -> Any:
        with PrintsToStderr():
            if self._file is None:
                return work()
            with self._file.surroundings():
                return work()

    def _call(self, design: Design) -> dict[str, float]:
        returned = self.function(self._problem.space.as_written(design))
        return finite_numbers(returned, self._problem.output)

    def _call_safely(self, design: Design) -> dict[str, float]:
        try:
            return self._call(design)
        except (Exception, SystemExit):  # noqa: BLE001 - it need not hold for every design
            return {}

    def _outputs_at(self, point: bytes) -> list[float]:
        found = self._call_safely(self._problem.space.decode(np.frombuffer(point)))
        return [found.get(name, math.nan) for name in self.nodes]

    def _checked_outputs(self) -> dict[str, float]:
        """Return the outputs at the first design that has any. Raise `InputError` if none has."""
        problem, failure = self._problem, ""
        for design in [problem.space.middle(), *self.trial_designs()]:
            try:
                found = self._within_surroundings(partial(self._call, design))
            except (Exception, SystemExit) as error:  # noqa: BLE001
                failure = failure or f" At {design} it failed with {describe_exception(error)}"
                continue
            if not found:
                continue
            if not found.keys() & set(problem.targets):
                raise InputError(
                    f"approximation returns {', '.join(found):.200}, but neither the objective, "
                    f"{problem.objective!r}, nor an output that a constraint limits. Return one."
                )
            if not _agree([found], self.outputs([design])):
                raise InputError(
                    "approximation gave two different results for one design. It stands for the "
                    "expected value, so give any random numbers in it a fixed seed."
                )
            return dict(found)
        raise InputError(
            "approximation gave no finite number at any design that was tried. Return a number, or "
            f"a dict of outputs by name.{failure}"
        )


def read_formula_keys(keys: Json, folder: Path, *, has_file: bool) -> Json:
    """Return a study's keys as they can be stored, with any file of recorded replies read in."""
    keys, given = dict(keys), keys.get("approximation")
    if callable(given):
        keys["approximation"] = FROM_PYTHON
    elif given is not None:
        file, name = _file_and_name(given)
        keys["approximation"] = given if has_file else f"{folder / file}:{name}"
    if isinstance(path := keys.get("recorded_replies"), str | Path):
        text = read_text(folder / path, "recorded replies", "Check the path.")
        try:
            keys["recorded_replies"] = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"recorded_replies: {path} is not JSON ({error}).") from None
    return keys


def check_mechanisms(spec: StudySpec, problem: Problem) -> None:
    """Raise `InputError`, with the place of the fault, unless all of `[mechanisms]` can be used."""
    if spec.mechanisms is None:
        return
    mechanisms = check_proposal(spec.mechanisms, problem)
    used = {*problem.targets, *problem.outputs}
    used.update(name for node in mechanisms.nodes.values() for name in node.uses)
    # TOML puts a key that is typed at the end of a file into the last table.
    for table in ("indices", "formulas", "parameters"):
        for key in getattr(spec.mechanisms, table):
            if key in StudySpec.model_fields and key not in used:
                raise InputError(
                    f"mechanisms.{table}.{key}: no formula uses it. If it is the study's own "
                    f"{key}, move it to the top of the file, above the first table."
                )


def load_approximation(
    spec: StudySpec, problem: Problem, folder: Path | None, given: object = None
) -> Approximation | None:
    """Return the study's approximation, checked. `given` is any object passed from Python."""
    if spec.approximation is None:
        return None
    file = None
    if not callable(given):
        path, name = _file_and_name(spec.approximation)
        file = PythonFile((folder or Path.cwd()) / path, folder)
        if not file.path.is_file():
            raise InputError(f"approximation: there is no file {file.path}. Check the path.")
        with error_prefix("approximation: "):
            defined = {k: v for k, v in vars(file.imported()).items() if callable(v)}
        if (given := defined.get(name)) is None:
            hint = suggest(name, defined) if defined else f"Define {name}(design)."
            raise InputError(f"approximation: {file.path} has no function {name!r}. {hint}")
    check_function("approximation", given, ["design"])
    return Approximation(given, problem, file)


def store_approximation(records: Records, approximation: Approximation | None) -> None:
    """Journal the approximation's outputs at some designs, unless they are already there."""
    if approximation and not _is_unchanged(records, approximation):
        designs = approximation.trial_designs()
        records.put(_RECORD, "", {"designs": designs, "outputs": approximation.outputs(designs)})


def reload_approximation(
    records: Records, spec: StudySpec, problem: Problem, folder: Path | None, given: object
) -> tuple[Approximation | None, bool]:
    """Return a stored run's approximation, and whether it differs from the one that it had.

    It is compared by its values, so an edit to any code or data that it uses is noticed.
    """
    if given is not None and spec.approximation is None:
        raise InputError("The run began with no approximation. Resume it without one.")
    if given is not None or spec.approximation == FROM_PYTHON:
        if not callable(given):
            raise InputError(
                "The run needs the approximation that it began with. In Python, pass that function "
                "again as approximation=."
            )
        check_function("approximation", given, ["design"])
    approximation = load_approximation(spec, problem, folder, given)
    return approximation, approximation is not None and not _is_unchanged(records, approximation)


def _is_unchanged(records: Records, approximation: Approximation) -> bool:
    stored = records.get(_RECORD, "")
    return bool(stored and _agree(stored["outputs"], approximation.outputs(stored["designs"])))


def _agree(first: Sequence[Mapping[str, float]], second: Sequence[Mapping[str, float]]) -> bool:
    # Rounding differs between processors.
    return all(
        a.keys() == b.keys()
        and all(math.isclose(a[n], b[n], rel_tol=1e-7, abs_tol=1e-12) for n in a)
        for a, b in zip(first, second, strict=True)
    )


def _file_and_name(text: object) -> tuple[str, str]:
    file, _, name = text.rpartition(":") if isinstance(text, str) else ("", "", "")
    if not file or not name.isidentifier():
        raise InputError(
            f'approximation is {text!r:.60}. Give a file and a function in it, as in "model.py:'
            'rough_cost", or in Python the function itself.'
        )
    return file, name
