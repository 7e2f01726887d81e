"""Loads the world that a study names, tries a round of it, and describes errors in its code."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType
from typing import Any

from pydantic import ValidationError

from simwright.agents.worlds.cast import Cast
from simwright.agents.worlds.first_round import FirstRound
from simwright.core.errors import InputError, suggest
from simwright.core.persona import CastList
from simwright.core.problem import Problem
from simwright.core.registry import find_world
from simwright.core.scene import thawed
from simwright.core.variables import Design
from simwright.core.world import World
from simwright.runtime.execution.failures import ReplicationError, describe_exception, failure_text
from simwright.runtime.execution.python_file import PythonFile
from simwright.runtime.output_streams import PrintsToStderr
from simwright.runtime.round_outputs import score_round
from simwright.runtime.simulators import check_options, file_and_name, refuse_unknown
from simwright.runtime.spec import explain_errors

# The frames of these modules are left out of the start of a traceback.
_LIBRARY_MODULES = ("simwright.", "langgraph.", "langchain_core.", "concurrent.", "contextlib")
# The errors of these modules are written for the world's author, and need no traceback.
_EXPLAINING_MODULES = (
    "simwright.agents.worlds.engine",
    "simwright.agents.worlds.actions",
    "simwright.agents.worlds.conversations",
    "simwright.agents.worlds.speech",
    "simwright.core.scene",
)
_MUTATION_ERRORS = (
    "'mappingproxy' object",
    "'tuple' object does not support",
    "has no attribute 'append'",
)
_MUTATION_HINT = (
    "Views and scenes cannot be changed, and their lists are tuples. Build a new value, and return "
    "it from begin or after."
)
_UNREPEATABLE = (
    "A trial round ended differently when it was played again, so the world keeps state of its "
    "own or draws random numbers that are not from its rng. The search will be noisier, a resumed "
    "run will differ from an unbroken one, and a replay will fail."
)


@dataclass(frozen=True)
class LoadedWorld:
    """A world, and the context that its code runs `within`, so that it finds its own files."""

    world: World
    within: Callable[[], contextlib.AbstractContextManager[object]] = contextlib.nullcontext


def load_world(name: str, options: Mapping[str, Any], folder: Path) -> LoadedWorld:
    """Return the world that is registered as `name`, or that `file.py:name` holds or builds."""
    if ":" not in name and not name.endswith(".py"):
        try:
            build = find_world(name)
        except InputError as error:
            raise InputError(
                f'simulator.world: {error} For your own, write "file.py:world".'
            ) from None
        return LoadedWorld(_build_world(name, build, options))
    path, member = file_and_name(name, folder, "world")
    file = PythonFile(path, folder)
    module = file.imported()
    if not hasattr(module, member):
        worlds = [key for key, value in vars(module).items() if isinstance(value, World)]
        hint = suggest(member, worlds) if worlds else f"Define {member} = simwright.World(...)."
        raise InputError(f"{file.path} has nothing named {member!r}. {hint}")
    with file.surroundings(), PrintsToStderr():
        return LoadedWorld(_build_world(name, getattr(module, member), options), file.surroundings)


def _build_world(name: str, build: Any, options: Mapping[str, Any]) -> World:
    if isinstance(build, World):
        refuse_unknown(options, [])
        return build
    wanted = "Give a simwright.World, or a function of options that returns one."
    if not callable(build):
        raise InputError(f"simulator.world: {name} is a {type(build).__name__}. {wanted}")
    check_options(build, options)
    try:
        world = build(**options)
    except ValidationError as error:
        raise InputError(explain_errors(error, None, "simulator")) from None
    except InputError:
        raise
    except Exception as error:  # noqa: BLE001
        raise InputError(f"{name} could not build its world: {describe_fault(error)}") from None
    if not isinstance(world, World):
        raise InputError(f"simulator.world: {name} returned a {type(world).__name__}. {wanted}")
    return world


def play_trial_round(
    world: World, design: Design, problem: Problem, notes: list[str] | None = None
) -> list[str]:
    """Play a round with no model, and return its outputs' names. Raises `InputError` if it fails.

    An arithmetic error may be due to this design or these agents alone, so it is ignored. If the
    round cannot be repeated exactly, a note is added to `notes`.
    """

    def play() -> tuple[list[str], str]:
        scene = FirstRound(world, Cast(world, CastList(), 0).seat(0), design).ended().scene
        outputs = score_round(world, scene, [problem.objective]).outputs
        # The outcome is compared as text, in which NaN equals itself.
        state = scene.actions, scene.environment, scene.conversations
        return [*outputs], repr((outputs, thawed(state)))

    try:
        (names, first), (_, second) = play(), play()
    except ArithmeticError:
        return []
    except (Exception, SystemExit) as error:  # noqa: BLE001
        if str(error).endswith((" is NaN", " is infinite")):
            return []
        hint = ""
        ruleless = ", ".join(name for name in world.roles if not world.has_rule(name))
        if ruleless and not isinstance(error, ReplicationError):
            hint = (
                f"\nHaving no rule, {ruleless} played `initial`, which is by default the lowest "
                "actions." + " In a conversation it said nothing." * bool(world.conversations)
            )
        raise InputError(
            f"a trial round of the world failed: {describe_fault(error)}{hint}"
        ) from None
    if notes is not None and first != second:
        notes.append(_UNREPEATABLE)
    return names


def describe_fault(error: BaseException) -> str:
    """Return an error's cause, and its traceback from the first frame of the world's code.

    If the world's code has no frame in it, only the last frame is shown.
    """
    frames: list[TracebackType] = []
    while frame := frames[-1].tb_next if frames else error.__traceback__:
        frames.append(frame)
    world_frames = [frame for frame in frames if not _module(frame).startswith(_LIBRARY_MODULES)]
    if frames and not world_frames and _module(frames[-1]) in _EXPLAINING_MODULES and error.args:
        return failure_text(str(error.args[0]))
    text = describe_exception(error.with_traceback(next(iter(world_frames or frames[-1:]), None)))
    cause = text.partition("\n")[0]
    return f"{text}\n{_MUTATION_HINT}" if any(sign in cause for sign in _MUTATION_ERRORS) else text


def _module(frame: TracebackType) -> str:
    return str(frame.tb_frame.f_globals.get("__name__", ""))
