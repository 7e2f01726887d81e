"""Finds the simulator that a study's `[simulator]` table names."""

import hashlib
import inspect
import shutil
from collections.abc import Iterable
from pathlib import Path

from pydantic import ValidationError

from simwright.core.contract import Simulator
from simwright.core.errors import InputError, suggest
from simwright.core.problem import Builtin, Problem
from simwright.core.registry import find_problem
from simwright.runtime.runners.program import Program
from simwright.runtime.runners.python_file import PythonFunction
from simwright.runtime.spec import SOURCES, SimulatorSpec, explain

# Larger files that a command names are data or databases, and would make every start slow.
LARGEST_WATCHED = 200_000_000


def builtin_of(spec: SimulatorSpec) -> Builtin | None:
    """The built-in or SimOpt problem, if the table names one."""
    if len(spec.sources) > 1:
        raise InputError(f"simulator has both {' and '.join(spec.sources)}. Keep one.")
    options = spec.model_extra or {}
    if spec.simopt is not None:
        from simwright.problems.simopt import simopt_problem

        return simopt_problem(spec.simopt, **options)
    if spec.builtin is not None:
        build = find_problem(spec.builtin)
        known = inspect.signature(build).parameters
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values()):
            _refuse_unknown(options, [*known])
        try:
            return build(**options)
        except ValidationError as error:
            raise InputError(explain(error, None, "simulator")) from None
    _refuse_unknown(options, [])
    return None


def _refuse_unknown(options: Iterable[str], known: list[str]) -> None:
    for key in options:
        if key not in known:
            hint = suggest(key, [*known, *SimulatorSpec.model_fields])
            raise InputError(f"unknown key 'simulator.{key}'. {hint}")


def simulator_of(spec: SimulatorSpec, folder: Path, problem: Problem) -> Simulator | None:
    """The user's function or program, checked. None if the table names neither."""
    if spec.command is not None:
        program = Program(spec.command, folder)
        program.check(problem.space.columns)
        return program
    if spec.python is None:
        return None
    function = PythonFunction(*_file_and_function(spec.python, folder), folder)
    function.check()
    return function


def require(simulator: Simulator | None) -> Simulator:
    """The simulator, which a run that calls it cannot do without."""
    if simulator is None:
        raise InputError(
            f"The study names no simulator. Add a [simulator] table with one of "
            f'{", ".join(SOURCES)}, such as python = "model.py:simulate". To supply the results '
            "yourself, use `simwright ask`."
        )
    return simulator


def fingerprints(spec: SimulatorSpec, folder: Path) -> dict[str, str]:
    """A digest of each file that the simulator is made of, by its name in the study.

    Those are its Python file and the modules beside it that it names, or the files in its command.
    """
    files: dict[str, Path] = {}
    if spec.python is not None:
        queue = [_file_and_function(spec.python, folder)[0]]
        beside = {path.stem.encode(): path for path in queue[0].parent.glob("*.py")}
        for path in queue:
            files[path.name] = path
            lines = path.read_bytes().splitlines() if path.is_file() else []
            imports = (line for line in lines if line.lstrip().startswith((b"import ", b"from ")))
            words = {word for line in imports for word in line.replace(b",", b" ").split()}
            queue += [own for stem, own in beside.items() if stem in words and own not in queue]
    for index, argument in enumerate(spec.command or ()):
        # A file that the program writes to would differ each time, so only code is watched.
        if len(argument) < 250 and (not index or _is_code(folder / argument)):
            files[argument] = folder / argument
    return {
        name: hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
        for name, path in files.items()
        if path.is_file() and path.stat().st_size <= LARGEST_WATCHED
    }


def _is_code(path: Path) -> bool:
    scripts = (
        ".py",
        ".r",
        ".jl",
        ".m",
        ".js",
        ".rb",
        ".pl",
        ".sh",
        ".awk",
        ".jar",
        ".nlogo",
        ".lua",
    )
    return path.suffix.lower() in scripts or shutil.which(path) is not None


def _file_and_function(text: str, folder: Path) -> tuple[Path, str]:
    file, _, name = text.rpartition(":")
    if not file or not name.isidentifier():
        raise InputError(
            f"simulator.python is {text!r}. Give a file and a function in it, "
            'as in "model.py:simulate".'
        )
    return folder / file, name
