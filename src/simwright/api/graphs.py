"""The compiled graphs that users stream, steer and put into graphs of their own."""

import threading
from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any, Unpack

from simwright.api.paths import Location, as_path, out_folder
from simwright.api.study_keys import AnyKindKeys, SearchKeys, lists_keys
from simwright.core.contract import Json, Simulator
from simwright.core.errors import InputError
from simwright.core.variables import Design, Variable
from simwright.core.world import World
from simwright.runtime.execution.python_file import check_callable
from simwright.runtime.kind import Setup, kind_named
from simwright.runtime.predicates import keeping_predicates
from simwright.runtime.progress import ProgressOption, check_progress
from simwright.runtime.setup import load_study, merged, prepare

if TYPE_CHECKING:
    from langchain_core.runnables import RunnableConfig
    from langgraph.graph.state import CompiledStateGraph
    from langgraph.types import Checkpointer

    from simwright.graphs.study_source import StudySource

    Graph = CompiledStateGraph[Any, Any, Any, Any]

# Loading a study imports its files, which changes the working directory and `sys.path` for a while.
_LOADING = threading.RLock()


@lists_keys
def study_graph(
    simulate: Callable[[Design, int], Any] | World | Location,
    variables: Any = None,
    *,
    out: Location | None = None,
    checkpointer: "Checkpointer" = None,
    pause_at: str | Iterable[str] = (),
    roles: Mapping[str, Any] | None = None,
    scheduler: Any = None,
    progress: ProgressOption = False,
    accept_changes: bool = False,
    config: "RunnableConfig | None" = None,
    **study: Unpack[AnyKindKeys],
) -> "Graph":
    """Return a study of any kind as a compiled LangGraph graph. Nothing is spent or written yet.

    It takes what `optimize`, `run`, `select` or `calibrate` takes, and gives the same answer for
    the same seed. Its input may replace study keys, as in `{"budget": 120}`. Its output has the
    JSON of `result.json` as `answer`, and the run's folder as `run_folder`.

    Args:
        simulate: A function `simulate(design, seed)`, a `World`, or the path of a study file.
        variables: Each variable by name. For a selection, the alternatives may stand here.
        out: The folder of the first run. Later runs take `out-2`, `out-3` and so on. Without it a
            checkpointed run is kept under `runs/`, and any other writes nothing.
        checkpointer: A LangGraph checkpointer. Leave it out to use that of a parent graph.
        pause_at: Where to stop for a person: any of `"skeleton"`, `"schedule"` and `"finalists"`.
        roles: Your own function, runnable or graph for each role that it is to play, by name.
        scheduler: The address or the client of a Dask scheduler to run the replications on.
        progress: `True` shows progress on standard error. A function is called with each event.
        accept_changes: Whether to resume a thread although the simulator has changed.
        config: A LangChain config to bind to the graph, such as `{"callbacks": [handler]}`.
        **study: The keys of a study file, as for `optimize`.

    Raises:
        InputError: If the study is invalid.
    """
    simulator: Simulator | World | None = None
    if isinstance(simulate, str | PathLike):
        given: Any = simulate
    else:
        given, simulator = None, simulate
        if not isinstance(simulate, World):
            check_callable(simulate, "simulate")
    keys: Json = {**study}
    if variables is not None:
        is_table = not isinstance(variables, Mapping) and "alternatives" not in study
        keys = {"alternatives" if is_table else "variables": variables, **study}
    check_progress(progress)
    if not isinstance(accept_changes, bool):
        raise InputError(f"accept_changes is {accept_changes!r:.60}. Give True or False.")
    names = [pause_at] if isinstance(pause_at, str) else pause_at or ()
    if not isinstance(names, Iterable):
        raise InputError(f'pause_at is {pause_at!r:.60}. Give a list, such as ["skeleton"].')
    source = _source("study", given, simulator, keys, roles, out)

    from simwright.agents.models.tracing import check_config
    from simwright.graphs.study_graph import StudyGraph

    check_config(config)
    resupplied = {key: study.get(key) for key in ("model", "endpoints")}
    stops = tuple(map(str, names))
    study_run = StudyGraph(
        source, simulator, resupplied, stops, scheduler, progress, accept_changes
    )
    graph = study_run.builder().compile(checkpointer, name="study")
    return graph.with_config(config) if config else graph


@lists_keys
def discovery_graph(
    variables: Mapping[str, Variable] | Location,
    *,
    out: Location | None = None,
    checkpointer: "Checkpointer" = None,
    roles: Mapping[str, Any] | None = None,
    **study: Unpack[SearchKeys],
) -> "Graph":
    """Return causal discovery as a compiled graph. It calls no simulator.

    Its input may replace `description`, `history`, `outputs` and `seed`. Its output has the
    `skeleton`, whose `causes` can be given to a study.

    Args:
        variables: Each variable by name, or the path of a study file.
        out: A folder for the journal, as for `study_graph`.
        checkpointer: A LangGraph checkpointer. Leave it out to use that of a parent graph.
        roles: Your own `cause_finder` or `variable_extractor`.
        **study: The keys of a study file. Give `minimize` or `maximize`, and a `history` or a
            `model` to learn from. No `budget` is needed.

    Raises:
        InputError: If the study is invalid.
    """
    if not isinstance(variables, str | PathLike):
        study = {"budget": kind_named("search").default_budget, **study}
    source = _source_without_simulator("discovery", variables, study, roles, out)

    from simwright.graphs.search.public import discovery_builder

    return discovery_builder(source).compile(checkpointer, name="discovery")


@lists_keys
def planning_graph(
    variables: Mapping[str, Variable] | Location,
    *,
    out: Location | None = None,
    checkpointer: "Checkpointer" = None,
    roles: Mapping[str, Any] | None = None,
    **study: Unpack[SearchKeys],
) -> "Graph":
    """Return the planning of a schedule as a compiled graph. It calls no simulator.

    It learns replicas from the history, and rehearses schedules on them. Its input may replace
    `budget`, `history`, `causes` and a few more keys. Its output has the `plan`, whose `schedule`
    can be given to a study as its `method`.

    Args:
        variables: Each variable by name, or the path of a study file.
        out: A folder for the journal, as for `study_graph`.
        checkpointer: A LangGraph checkpointer. Leave it out to use that of a parent graph.
        roles: Your own `planner`, `judge` or `baseline_picker`, or a role of discovery.
        **study: The keys of a study file. Give `minimize` or `maximize`, the `budget` of the study
            to plan for, and a `history` of ten or more rows here or in the input.

    Raises:
        InputError: If the study is invalid.
    """
    source = _source_without_simulator("planning", variables, study, roles, out)

    from simwright.graphs.search.public import planning_builder

    return planning_builder(source).compile(checkpointer, name="planning")


@lists_keys
def round_graph(
    world: World | str,
    *,
    checkpointer: "Checkpointer" = None,
    roles: Mapping[str, Any] | None = None,
    **study: Unpack[SearchKeys],
) -> "Graph":
    """Return one round of a world as a compiled graph, with a node for each agent.

    Its input may give a `design`, a `seed`, and the `world_state` from the round before. Its output
    has each agent's move in `moves`, the world's `outputs`, and the new `world_state`.

    Args:
        world: A `World`, the name of a built-in one, or `"file.py:name"`.
        checkpointer: A LangGraph checkpointer. Each call on a thread then plays its next round.
        roles: Your own function, runnable or graph for a role or a single agent, by its name.
        **study: The keys of a world's study that say who plays: `model`, `agents`, `personas`,
            `endpoints` and `prompts`. A named world's options go in `simulator`.

    Raises:
        InputError: If the world or its cast is invalid.
    """
    keys = merged({"budget": kind_named("world").default_budget}, study)
    if isinstance(world, str):
        setup = prepare(merged(keys, {"simulator": {"world": world}}), roles=roles)
    elif isinstance(world, World):
        setup = prepare(keys, world, roles=roles)
    else:
        raise InputError(
            f"world is a {type(world).__name__}. Give a simwright.World, or a world's name."
        )

    from simwright.graphs.world.public_round import round_builder

    return round_builder(setup).compile(checkpointer, name="round")


def _source_without_simulator(
    name: str, variables: Any, study: Mapping[str, Any], roles: object, out: Location | None
) -> "StudySource":
    if isinstance(variables, str | PathLike):
        return _source(name, variables, None, {**study}, roles, out)
    return _source(name, None, None, {"variables": variables, **study}, roles, out)


def _source(
    name: str,
    file: Location | None,
    simulator: Simulator | World | None,
    study: Json,
    roles: object,
    out: Location | None,
) -> "StudySource":
    """Check the study, and return it in a form that can be checked again with other keys."""
    path = None if file is None else as_path(file, "path").absolute()
    # Merged now, so that a relative path keeps its meaning if the working directory changes.
    keys = merged({}, study)

    def prepare_with(changes: Json) -> Setup:
        if changes.get("constraints") is not None:
            # An input is only data, so it has no way to state the study's functions again.
            kept = keeping_predicates(keys.get("constraints"), changes["constraints"])
            changes = changes | {"constraints": kept}
        with _LOADING:
            if path:
                return load_study(path, merged(keys, changes), roles)
            return prepare(merged(keys, changes), simulator, roles=roles)

    setup = prepare_with({})

    from simwright.graphs.study_source import StudySource

    return StudySource(setup, prepare_with, name, out_folder(out))
