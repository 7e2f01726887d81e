"""Reads an experiment's cases: systems and studies here, and rows in `case_rows`.

A *system*, for the discovery task, is a study file whose `[causes]` are known to be true. If each
cause has a weight, rows are drawn from linear mechanisms with those weights, so that rules have
data to read and models get their hints.
"""

import json
import math
import os
from collections.abc import Callable, Sequence
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

import numpy as np

from simwright.core.contract import Json, Request, Result
from simwright.core.errors import InputError, error_prefix, suggest
from simwright.core.problem import Problem
from simwright.core.seeds import derive_seed, generator
from simwright.runtime.execution.outputs import read_outputs
from simwright.runtime.experiments.case_rows import CasesAndNotes, read_requests, read_rows
from simwright.runtime.experiments.plan import ExperimentCase
from simwright.runtime.experiments.spec import ExperimentSpec
from simwright.runtime.history import read_history
from simwright.runtime.kind import Setup
from simwright.runtime.problem_spec import build_problem
from simwright.runtime.setup import prepare
from simwright.runtime.spec import StudySpec, validated
from simwright.runtime.study_file import read_study_file
from simwright.runtime.text_files import stated_encoding
from simwright.runtime.variable_search import VariableSearch

SHIPPED_CASES = "shipped"
REQUESTS = Path(__file__).with_name("requests.csv")
STUDIES = Path(__file__).with_name("studies")
SYSTEMS = Path(__file__).with_name("systems")
# Replicas cannot be learned from fewer rows.
MIN_ROWS = 15
_LABELLED = "The shipped {} are model-labelled: a language model wrote them and their answers."
_SHIPPED = {
    "discovery": (SYSTEMS, _LABELLED.format("systems")),
    "chat": (REQUESTS, _LABELLED.format("requests")),
    "planning": (
        STUDIES,
        "The shipped studies are of built-in problems. Two pairs of them share a simulator, so "
        "the intervals may be somewhat narrow.",
    ),
}

# The noise in each drawn output, beside a signal of standard deviation 1.
NOISE = 0.5
_SYSTEM_KEYS = ("description", "minimize", "maximize", "variables", "outputs")


def read_cases(
    spec: ExperimentSpec,
    folder: Path,
    columns: Sequence[str] = (),
    given: Sequence[Any] | None = None,
) -> CasesAndNotes:
    """Return the cases, and notes. A custom task's table must have the `columns` of its prompts.

    `given` holds the rows that were passed from Python in place of files.
    """
    readers: dict[str, Callable[[Any], CasesAndNotes]] = {
        "discovery": lambda path: _read_toml_files(path, read_system),
        "planning": lambda path: _read_toml_files(path, lambda file: _read_study(file, spec)),
        "chat": read_requests,
        "custom": lambda source: read_rows(source, columns),
    }
    cases, notes, sources = list[ExperimentCase](), list[str](), list[Any]()
    if given is not None:
        if spec.task not in ("chat", "custom"):
            raise InputError(f"cases: each case of the task {spec.task} is a file. Give the paths.")
        sources.append(given)
    elif not spec.cases and spec.task not in _SHIPPED:
        raise InputError(
            "cases is missing. Name a table or a JSONL file, or in Python give a list of dicts."
        )
    for entry in spec.cases or ([] if sources else [SHIPPED_CASES]):
        path = folder / entry
        if entry == SHIPPED_CASES and spec.task in _SHIPPED:
            path, note = _SHIPPED[spec.task]
            notes.append(note)
        elif not (os.path.exists(path) or path.suffix[1:].isalnum()):  # noqa: PTH110 - this one never raises
            raise InputError(
                f"cases: there is no file {entry!r:.80}. If that is a case itself, give it as a "
                'dict in Python, such as {"question": ...}, or as a row of a file.'
            )
        sources.append(path)
    for source in sources:
        file_cases, file_notes = readers[spec.task](source)
        cases += file_cases
        notes += file_notes
    seen: dict[str, ExperimentCase] = {}
    for case in cases:
        if (first := seen.setdefault(json.dumps(case.data, sort_keys=True), case)) is not case:
            raise InputError(
                f"cases: {first.name} and {case.name} are the same, and would count as two pieces "
                "of evidence. Keep one, and raise replications to try it more often."
            )
    return cases, notes


def _read_toml_files(
    path: Path, read: Callable[[Path], tuple[ExperimentCase, list[str]]]
) -> CasesAndNotes:
    paths = [path]
    if path.is_dir():
        paths = [p for p in sorted(path.iterdir()) if p.suffix.lower() == ".toml"]
        if not (paths := [p for p in paths if not p.name.startswith(".")]):
            raise InputError(f"cases: {path} holds no .toml file.")
    loaded = [read(file) for file in paths]
    return [case for case, _ in loaded], [note for _, notes in loaded for note in notes]


def _read_study(path: Path, spec: ExperimentSpec) -> tuple[ExperimentCase, list[str]]:
    """Read a study, with rows from its history or a built-in problem, never a user's simulator."""
    keys, notes = read_study_file(path)
    keys |= {"model": None, "prompts": False, "method": "auto", "start": None}
    if isinstance(table := keys.get("simulator"), dict) and {"python", "command"} & table.keys():
        keys["simulator"] = {"deterministic": table.get("deterministic", False)}
    with error_prefix(f"{path}: "):
        setup = prepare(keys, path=path, notes=notes)
        if not isinstance(setup.kind, VariableSearch):
            raise InputError("only a search of a simulator is planned. Name a study of that kind.")
        if not setup.spec.has_budget:
            raise InputError("a schedule is planned for a budget, and the study has none. Add one.")
        rows = _stored_rows(setup.history) or _sample_rows(setup, spec)
        if len(rows) < MIN_ROWS:
            fix = "Raise rows." if setup.simulator and not setup.history else "Give it a history."
            raise InputError(f"replicas need {MIN_ROWS} rows, and there are {len(rows)}. {fix}")
    name = path.resolve().parent.name if path.stem == "study" else path.stem
    data = {"study": setup.spec.model_dump(mode="json"), "rows": rows}
    return ExperimentCase(name=name, text=setup.problem.description, data=data), setup.notes


def _stored_rows(results: Sequence[Result]) -> list[list[Any]]:
    return [[result.request.design, result.values] for result in results]


def _sample_rows(setup: Setup, spec: ExperimentSpec) -> list[list[Json]]:
    if setup.simulator is None or not spec.rows:
        return []
    space, rows = setup.problem.space, []
    for index, point in enumerate(space.sample(generator(spec.seed, "rows"), spec.rows)):
        returned = setup.simulator(design := space.decode(point), derive_seed(spec.seed, index))
        rows.append([design, read_outputs(returned, setup.problem.targets)])
    return rows


def read_system(path: Path) -> tuple[ExperimentCase, list[str]]:
    """Return the system in a file, and notes on its history."""
    keys, notes = read_study_file(path)
    with error_prefix(f"{path}: "):
        causes, weights = _read_causes(keys.pop("causes", None))
        spec = validated(StudySpec, keys | {"budget": 0, "model": None})
        study = spec.model_dump(include=set(_SYSTEM_KEYS), mode="json")
        inputs = list(build_problem(spec).space.variables)
        # Sort the outputs, since the file's order may give the graph away.
        study["outputs"] = dict(sorted((dict.fromkeys(causes, "") | spec.outputs).items()))
        problem = system_problem(study)
        _check_graph(causes, inputs, problem)
        with stated_encoding(keys.get("encoding")):
            history = read_history(path.parent / spec.history, problem) if spec.history else None
    rows = history and _stored_rows(history.results)
    edges = [[cause, effect] for effect, parents in causes.items() for cause in parents]
    data = {"study": study, "edges": edges, "weights": weights, "history": rows}
    expected = format_edges(edges)
    case = ExperimentCase(name=path.stem, text=spec.description, expected=expected, data=data)
    return case, [*notes, *(history.notes if history else ())]


def system_problem(study: Json) -> Problem:
    """Return the problem that a system's stored keys state. It does not include the true graph."""
    return build_problem(validated(StudySpec, study | {"budget": 0}))


def format_edges(edges: list[list[str]]) -> str:
    """Format a graph as text, with one cause on each line."""
    effects: dict[str, list[str]] = {}
    for cause, effect in sorted(edges):
        effects.setdefault(cause, []).append(effect)
    return "\n".join(f"{cause} → {', '.join(names)}" for cause, names in effects.items())


def system_rows(
    case: ExperimentCase, problem: Problem, count: int, rng: np.random.Generator
) -> list[Result]:
    """Return up to `count` rows of the system's history, or else rows drawn from its weights."""
    if history := case.data["history"]:
        picked = sorted(rng.permutation(len(history))[:count].tolist())
        return [Result(Request(history[i][0]), values=history[i][1]) for i in picked]
    if not (weights := case.data["weights"]) or count < 2:
        return []
    space = problem.space
    points = space.sample(rng, count)
    columns = {name: points[:, span][:, 0] for name, span in space.slices.items()}
    parents = {name: list(causes) for name, causes in weights.items()}
    for name in TopologicalSorter(parents).static_order():
        if name in weights:
            parts = (w * _standardised(columns[cause]) for cause, w in weights[name].items())
            columns[name] = _standardised(sum(parts, np.zeros(count))) + rng.normal(0, NOISE, count)
        elif name not in columns:
            columns[name] = rng.normal(size=count)
    outputs = [name for name in columns if name not in space.slices]
    return [
        Result(Request(space.decode(point)), values={n: float(columns[n][i]) for n in outputs})
        for i, point in enumerate(points)
    ]


def _standardised(column: np.ndarray) -> np.ndarray:
    return np.asarray((column - column.mean()) / (column.std() or 1))


def _read_causes(table: object) -> tuple[dict[str, list[str]], Json | None]:
    if not isinstance(table, dict) or not any(table.values()):
        raise InputError(
            'the true graph is missing. Add [causes], with lines such as wait = ["x"].'
        )
    causes = {}
    for effect, entry in table.items():
        names = [entry] if isinstance(entry, str) else entry
        if not isinstance(names, list | dict) or not all(isinstance(n, str) for n in names):
            raise InputError(f"causes.{effect} should be a list of names, or a table of weights.")
        for name, weight in entry.items() if isinstance(entry, dict) else ():
            if type(weight) not in (int, float) or not 0 < abs(weight) < math.sqrt(1e100):
                raise InputError(f"causes.{effect}.{name} should be a number other than zero.")
        causes[effect] = list(dict.fromkeys(names))
    weighted = [isinstance(entry, dict) for entry in table.values()]
    if any(weighted) and not all(weighted):
        raise InputError("causes: some effects have weights and some have none. Give all or none.")
    return causes, table if all(weighted) else None


def _check_graph(causes: dict[str, list[str]], inputs: list[str], problem: Problem) -> None:
    known = [*inputs, *problem.outputs]
    for effect, parents in causes.items():
        if effect in inputs:
            raise InputError(f"causes.{effect}: nothing causes an input. Remove it.")
        for cause in parents:
            if cause == problem.objective:
                raise InputError(f"causes.{effect}: the objective causes nothing. Remove {cause}.")
            if cause not in known:
                raise InputError(f"causes.{effect}: {cause!r} is unknown. {suggest(cause, known)}")
    if problem.objective not in causes:
        raise InputError(f"causes: the objective {problem.objective} has none. Add them.")
    try:
        TopologicalSorter(causes).prepare()
    except CycleError as error:
        raise InputError(
            f"causes: {' -> '.join(error.args[1])} is a cycle. Remove a link."
        ) from None
