"""The study behind a public graph: what its input may change, and where each run is kept.

A server passes a graph's input on from its clients. So the input holds only data: it cannot name
code, a file, an endpoint or a key's variable.
"""

import re
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from typing_extensions import TypedDict

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.core.labels import without_labels
from simwright.graphs.reviews import ReviewNeeded
from simwright.graphs.stepwise import Opening
from simwright.graphs.workflow import NextStep
from simwright.runtime.folder import JOURNAL
from simwright.runtime.graph_folders import (
    available_folders,
    check_made_by_graph,
    digest_of,
    in_progress,
)
from simwright.runtime.kind import TABLE_KEYS, Setup
from simwright.runtime.spec import VARIABLE_TYPES

Result = TypeVar("Result")

# The keys whose texts reach the simulator as values of a design.
_DESIGN_KEYS = ("variables", "parameters", "baseline", "start", *TABLE_KEYS)
_PLAIN_WORD = re.compile(r"[\w-]*")


class StudyChanges(TypedDict, total=False):
    """The study keys that a graph's input may replace. A table is given as a list of rows."""

    budget: int
    time_limit: float
    min_gain: float
    seed: int
    description: str
    minimize: str | list[str]
    maximize: str | list[str]
    constraints: list[str]
    variables: dict[str, Any]
    outputs: dict[str, str] | list[str]
    causes: dict[str, list[str]]
    mechanisms: dict[str, Any]
    history: list[dict[str, Any]]
    baseline: dict[str, Any] | str
    start: dict[str, Any] | str
    method: str
    planning: str
    settings: dict[str, dict[str, Any]]
    metric_weights: dict[str, float] | str
    confirm: int
    batch: int
    workers: int
    timeout: float
    deterministic: bool
    failure_value: float | dict[str, float]
    alternatives: list[dict[str, Any]]
    predictions: list[Any] | dict[str, Any] | str
    confidence: float
    tolerance: float
    contexts: list[dict[str, Any]] | dict[str, Any]
    parameters: dict[str, Any]
    field_data: list[dict[str, Any]]


@dataclass(frozen=True)
class StudySource:
    """A study as a graph was built with it.

    `prepare` checks it again with some keys replaced. Runs go to `out` or, if they are
    checkpointed and there is none, to a folder in `runs` that begins with `name`.
    """

    setup: Setup
    prepare: Callable[[Json], Setup]
    name: str
    out: Path | None
    runs: Path = field(default_factory=lambda: Path("runs").absolute())

    def changed(self, request: Json) -> Setup:
        """Return the study with the keys of a graph's input. Raises `InputError` for a bad one."""
        _check_only_data(request, self.setup)
        setup = self.prepare(request)
        if setup.kind.name != self.setup.kind.name:
            raise InputError(
                f"The graph was built for a study of the kind {self.setup.kind.name!r}, but with "
                f"its input the study is of the kind {setup.kind.name!r}. Give those keys to "
                "study_graph, to build another graph for it."
            )
        return setup

    def run(
        self,
        opening: Opening,
        start: Callable[[Setup, Path | None], Generator[NextStep, None, Result]],
        resume: Callable[[Path], Generator[NextStep, None, Result]],
    ) -> Generator[NextStep, None, Result]:
        """Go through the steps of `start` or of `resume`, in the folder that suits the call."""
        if folder := opening.folder:
            check_made_by_graph(folder)
            with in_progress(folder, settled_by=(ReviewNeeded,)):
                return (yield from resume(folder))
        setup, base = self._requested(opening), self.out
        if base is None and opening.thread is not None:
            base = self.runs / f"{self.name}-{digest_of(opening.thread)[:8]}"
        if base is None:
            return (yield from start(setup, None))
        with closing(available_folders(base, _owner(setup, opening.thread))) as folders:
            for folder in folders:
                is_new = not (folder / JOURNAL).exists()
                with closing(start(setup, folder) if is_new else resume(folder)) as steps:
                    try:
                        first = next(steps)
                    except InputError as error:
                        if is_new:
                            raise
                        opening.progress.say(f"The run in {folder} is not continued. {error}")
                        continue
                    opening.folder = folder
                    with in_progress(folder, settled_by=(ReviewNeeded,)):
                        yield first
                        return (yield from steps)
        raise AssertionError("there is always another folder")

    def _requested(self, opening: Opening) -> Setup:
        """Return the study that a call asks for. A parent's key may share a name by accident."""
        try:
            return self.changed(opening.request)
        except InputError as error:
            if not (opening.is_nested and opening.request):
                raise
            raise InputError(
                f"{error}\nThe parent graph gave {', '.join(opening.request)}. If a key of its "
                "state means something else, rename it, or call this graph inside a node with "
                "only the keys that you mean."
            ) from None


def _owner(setup: Setup, thread: str | None) -> str:
    """Return what a run and a call must share if the call is to continue it. A cap may differ."""
    spec, model = setup.spec, setup.spec.model
    keys = spec.model_dump(mode="json", exclude={"model", "endpoints", "labels"})
    keys["variables"] = {name: without_labels(table) for name, table in keys["variables"].items()}
    history = [(row.request.design, row.values) for row in setup.history]
    cast = [(p["name"], p.get("text")) for p in setup.kind.model_settings().get("personas", [])]
    given = setup.kind.stored(), setup.prompts.stored(), dict(setup.roles.labels), cast
    return digest_of(thread, keys, model and model.name, history, *given)


def _check_only_data(request: Json, setup: Setup) -> None:
    advice = "A graph's input cannot name a file. Give a path when you build the graph."
    for key in request.keys() & {"history", *TABLE_KEYS}:
        rows = request[key]
        is_rows = isinstance(rows, list | tuple) and all(isinstance(r, Mapping) for r in rows)
        if not (is_rows or isinstance(rows, Mapping) or hasattr(rows, "columns")):
            raise InputError(f"{key} should be a list of rows, each a dict. {advice}")
    if not all(map(_PLAIN_WORD.fullmatch, _texts(request.get("settings")))):
        raise InputError(f"settings holds text that is not a plain name. {advice}")
    if setup.spec.simulator.command:
        # These values become a program's arguments, which it may well take for files or commands.
        known = {*_texts([setup.spec.variables, setup.kind.stored()]), *VARIABLE_TYPES}
        for key in _DESIGN_KEYS:
            if new := set(_texts(request.get(key))) - known:
                raise InputError(
                    f"{key} holds the text {min(new)!r:.60}, which the study does not have. A "
                    "graph's input cannot pass new text to a program."
                )


def _texts(value: Any) -> Iterator[str]:
    """Yield the texts among a value's parts, apart from its keys and its descriptions."""
    if isinstance(value, Mapping):
        value = [inner for key, inner in value.items() if key != "description"]
    if isinstance(value, list | tuple):
        for inner in value:
            yield from _texts(inner)
    elif isinstance(value, str | Path):
        yield str(value)
