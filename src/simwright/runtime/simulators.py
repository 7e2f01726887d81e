"""Finds the simulator that a study's `[simulator]` table names."""

import contextlib
import hashlib
import inspect
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path

from pydantic import ValidationError

from simwright.core.contract import Simulator
from simwright.core.errors import InputError, suggest
from simwright.core.problem import Builtin, Problem
from simwright.core.registry import find_problem
from simwright.runtime.execution.python_file import PythonFunction
from simwright.runtime.program_spec import SCRIPTS, ProgramSpec, load_program, program_keys
from simwright.runtime.spec import SOURCES, WORLD_KEYS, SimulatorSpec, explain_errors

# Larger files that a command names are data or databases, and would make every start slow.
MAX_SCRIPT_BYTES = 200_000_000


def load_builtin(spec: SimulatorSpec) -> Builtin | None:
    """Return the built-in or SimOpt problem that the table names, if any."""
    options = spec.model_extra or {}
    if spec.simopt is not None:
        from simwright.problems.simopt import simopt_problem

        return simopt_problem(spec.simopt, **options)
    if spec.builtin is not None:
        build = find_problem(spec.builtin)
        check_options(build, options)
        try:
            return build(**options)
        except ValidationError as error:
            raise InputError(explain_errors(error, None, "simulator")) from None
    of_programs = [*ProgramSpec.model_fields] if spec.command is not None else []
    refuse_unknown(options, ["draw"] if spec.python else of_programs)
    return None


def check_options(build: Callable[..., object], options: Iterable[str]) -> None:
    """Raise `InputError` for a key of `[simulator]` that the function `build` does not take."""
    known = inspect.signature(build).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values()):
        refuse_unknown(options, [*known])


def refuse_unknown(options: Iterable[str], known: list[str]) -> None:
    """Raise `InputError` for a key of `[simulator]` that is not among the `known` options."""
    for key in options:
        if key not in known:
            hint = suggest(key, [*known, *SimulatorSpec.model_fields])
            hint = "It belongs at the top of the study." if key in WORLD_KEYS else hint
            hint = "It goes with command." if key in ProgramSpec.model_fields else hint
            raise InputError(f"unknown key 'simulator.{key}'. {hint}")


def load_user_simulator(spec: SimulatorSpec, folder: Path, problem: Problem) -> Simulator | None:
    """Return the user's function or program, checked, or None if the table names neither."""
    if spec.command is not None:
        return load_program(spec, folder, problem)
    if spec.python is None:
        return None
    function = python_function(spec, folder)
    function.check()
    return function


def python_function(spec: SimulatorSpec, folder: Path) -> PythonFunction:
    """Return the function that `simulator.python` names, without importing it."""
    draw = (spec.model_extra or {}).get("draw")
    if draw is not None and (type(draw) is not int or draw < 0):
        raise InputError(f"simulator.draw is {draw!r:.60}. Give a whole number, 0 or more.")
    return PythonFunction(*file_and_name(spec.python or "", folder), folder, draw)


def require_simulator(simulator: Simulator | None) -> Simulator:
    """Return the simulator. Raise `InputError` if the study names none."""
    if simulator is None:
        raise InputError(
            f"The study names no simulator. Add a [simulator] table with one of "
            f'{", ".join(SOURCES)}, such as python = "model.py:simulate". To supply the results '
            "yourself, use `simwright ask`."
        )
    return simulator


def fingerprints(spec: SimulatorSpec, folder: Path) -> dict[str, str]:
    """Return a digest of each of the simulator's code files, by its name in the study.

    These are its Python file or the code in its command, the modules beside them that they import,
    and its templates. They are known before anything runs. `SimulatorWatch` adds the files that a
    run uses.
    """
    from simwright.runtime.execution.named_files import imported_by

    source = spec.world if spec.world and ":" in spec.world else spec.python
    named = [file_and_name(source, folder)[0]] if source else []
    for index, argument in enumerate(spec.command or ()):
        path = folder / argument.removeprefix("{study}/")
        if index == 0 or path.suffix.lower() in SCRIPTS or shutil.which(path):
            named.append(path)
    named += [folder / source for source in program_keys(spec).templates.values()]
    digests = {}
    for script in named:
        for path in imported_by(script) if script.suffix == ".py" else [script]:
            with contextlib.suppress(OSError, ValueError):
                if path.is_file() and path.stat().st_size <= MAX_SCRIPT_BYTES:
                    content = path.read_bytes().replace(b"\r\n", b"\n")
                    name = path.relative_to(folder) if path.is_relative_to(folder) else path
                    digests[name.as_posix()] = hashlib.sha256(content).hexdigest()
    return digests


def file_and_name(text: str, folder: Path, key: str = "python") -> tuple[Path, str]:
    """Split `file.py:name`, the value of `simulator.<key>`, into a path and a name."""
    file, _, name = text.rpartition(":")
    if not file or not name.isidentifier():
        what, name = ("function", "simulate") if key == "python" else (key, key)
        raise InputError(
            f'simulator.{key} is {text!r}. Give a file and a {what} in it, as in "model.py:{name}".'
        )
    return folder / file, name
