"""Starting, resuming and replaying runs from Python.

Each function that starts a run turns its arguments into the keys of a study, has `prepare` check
them, and hands the result to `run_setup`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from simwright.agents.roles.replaced import UserRoles
from simwright.api.paths import Location, as_path, out_folder
from simwright.api.study_keys import (
    CalibrationKeys,
    FileKeys,
    SearchKeys,
    SelectionKeys,
    lists_keys,
)
from simwright.core.answer import Answer
from simwright.core.errors import InputError, SimulatorError
from simwright.core.variables import Design, Real, Text, Variable
from simwright.core.world import World
from simwright.graphs.studies import resume_study, start_study
from simwright.report.presenter import summarise
from simwright.runtime.execution.python_file import check_callable
from simwright.runtime.kind import Setup
from simwright.runtime.progress import ProgressOption, show_progress
from simwright.runtime.setup import load_study, merged, prepare

if TYPE_CHECKING:
    from langchain_core.runnables import RunnableConfig

    from simwright.runtime.experiments.results import ExperimentResult


@lists_keys
def optimize(
    simulate: Callable[[Design, int], Any] | World,
    variables: Mapping[str, Variable | Text] | None = None,
    *,
    out: Location | None = None,
    scheduler: Any = None,
    progress: ProgressOption = None,
    config: "RunnableConfig | None" = None,
    roles: Mapping[str, Any] | None = None,
    **study: Unpack[SearchKeys],
) -> Answer:
    """Find the best design for a simulator, and estimate it on fresh seeds.

    The simulator runs in your process unless you ask for workers, a time-out or a scheduler. Ctrl-C
    pauses the run and then raises `KeyboardInterrupt`.

    Args:
        simulate: A function `simulate(design, seed)` that returns a number, or a mapping of outputs
            by name. It may also be a `World`, which brings its own variables and objective.
        variables: Each variable by name, as a `Real`, an `Integer`, a `Choice`, `Shares`, a
            `Permutation` or a `Subset`.
        out: A folder for the journal, the result and the report. Without it nothing is written, and
            the run cannot be resumed.
        scheduler: The address or the client of a Dask scheduler to run the replications on.
        progress: Whether to show a bar, as a notebook does by default, or a function of each event.
        config: A LangChain config, whose callbacks and tags reach every step and model call.
        roles: Your own function, runnable or graph for each role that it is to play, by name.
        **study: The keys of a study file, with dicts for its tables. Give `minimize` or `maximize`,
            and `budget`. The simulator's `timeout` and `deterministic` are given here too.
            `history` may be a path, a data frame or a list of mappings.

    Returns:
        The answer. After a model's cap, an outage or a full disk, its `status` is `"paused"` and
        its `message` says what to do.

    Raises:
        InputError: If the input is invalid. Nothing has been spent.
        SimulatorError: If the run fails.
    """
    if not isinstance(simulate, World):
        check_callable(simulate, "simulate")
    keys = merged({"variables": {} if variables is None else variables}, study)
    setup = prepare(keys, simulate, roles=roles)
    return run_setup(setup, out, scheduler, progress, config)


@lists_keys
def select(
    simulate: Callable[[Design, int], Any],
    alternatives: Any,
    *,
    predictions: Any = None,
    out: Location | None = None,
    scheduler: Any = None,
    progress: ProgressOption = None,
    config: "RunnableConfig | None" = None,
    **study: Unpack[SelectionKeys],
) -> Answer:
    """Find the best of a list of alternatives, and say how sure that is.

    Args:
        simulate: A function `simulate(design, seed)`, whose design is one of the alternatives.
        alternatives: A list of dicts, a data frame or the path of a table, with one row for each.
        predictions: Guesses of each alternative's objective, on any scale. Give a list, several
            lists, a dict of lists, or the names of columns of the alternatives.
        out: A folder for the run, as for `optimize`.
        scheduler: The address or the client of a Dask scheduler to run the replications on.
        progress: Whether to show a bar, as a notebook does by default, or a function of each event.
        config: A LangChain config, whose callbacks and tags reach every step and model call.
        **study: The keys of a study file. Give `minimize` or `maximize`, and `budget`. With
            `confidence` and `tolerance`, the run stops as soon as it can guarantee its pick.

    Returns:
        The answer. Its `design` is the best alternative, and its `selection` has the details.

    Raises:
        InputError: If the input is invalid. Nothing has been spent.
        SimulatorError: If the run fails.
    """
    check_callable(simulate, "simulate")
    if alternatives is None:
        raise InputError('alternatives is None. Give rows, such as [{"plan": 0}, {"plan": 1}].')
    keys = merged({"predictions": predictions}, {"alternatives": alternatives, **study})
    return run_setup(prepare(keys, simulate), out, scheduler, progress, config)


@lists_keys
def calibrate(
    simulate: Callable[[Design, int], Any],
    variables: Mapping[str, Variable] | None = None,
    *,
    parameters: Mapping[str, Real],
    field_data: Any,
    out: Location | None = None,
    scheduler: Any = None,
    progress: ProgressOption = None,
    config: "RunnableConfig | None" = None,
    **study: Unpack[CalibrationKeys],
) -> Answer:
    """Fit a simulator's unknown parameters to field data.

    Args:
        simulate: A function `simulate(design, seed)`. Its design holds the parameters beside the
            variables.
        variables: The variables that were set in the field, by name.
        parameters: Each unknown parameter by name, as a `Real` with its plausible range.
        field_data: A path, a list of rows or a data frame, with the variables and one or more
            measured outputs.
        out: A folder for the run, as for `optimize`.
        scheduler: The address or the client of a Dask scheduler to run the replications on.
        progress: Whether to show a bar, as a notebook does by default, or a function of each event.
        config: A LangChain config, whose callbacks and tags reach every step and model call.
        **study: The keys of a study file. Give `budget`.

    Returns:
        The answer. Its `calibration` has the parameters and the next field trial to make. With
        `minimize` or `maximize`, its `design` is the best one over the posterior.

    Raises:
        InputError: If the input is invalid. Nothing has been spent.
        SimulatorError: If the run fails.
    """
    check_callable(simulate, "simulate")
    if parameters is None:
        raise InputError("parameters is None. Give a dict with a simwright.Real for each unknown.")
    keys = {"variables": variables, "parameters": parameters, "field_data": field_data}
    return run_setup(prepare(merged({}, keys | study), simulate), out, scheduler, progress, config)


@lists_keys
def run(
    path: Location,
    *,
    out: Location | None = None,
    scheduler: Any = None,
    progress: ProgressOption = None,
    config: "RunnableConfig | None" = None,
    roles: Mapping[str, Any] | None = None,
    **changes: Unpack[FileKeys],
) -> Answer:
    """Run a study file of any kind, as `simwright run` does.

    Args:
        path: The study file.
        out: A folder for the run, as for `optimize`. Without it nothing is written.
        scheduler: The address or the client of a Dask scheduler to run the replications on.
        progress: Whether to show a bar, as a notebook does by default, or a function of each event.
        config: A LangChain config, whose callbacks and tags reach every step and model call.
        roles: Your own function, runnable or graph for each role that it is to play, by name.
        **changes: Keys that replace those of the file, such as `budget=100`. If `constraints` holds
            only functions, they are added to the file's.

    Returns:
        The answer, as from `optimize`.

    Raises:
        InputError: If the study is invalid. Nothing has been spent.
        SimulatorError: If the run fails.
    """
    return run_setup(
        load_study(as_path(path, "path"), changes, roles), out, scheduler, progress, config
    )


def resume(
    folder: Location,
    simulate: Callable[[Design, int], Any] | World | None = None,
    *,
    budget: int | None = None,
    time_limit: float | None = None,
    min_gain: float | None = None,
    confirm: int | None = None,
    workers: int | None = None,
    model: Any = None,
    models: Mapping[str, Any] | None = None,
    endpoints: list[Mapping[str, str]] | None = None,
    approximation: Callable[[Design], Any] | None = None,
    constraints: Sequence[Callable[[Design], bool] | str] | None = None,
    labels: Mapping[str, Any] | None = None,
    scheduler: Any = None,
    accept_changes: bool = False,
    progress: ProgressOption = None,
    config: "RunnableConfig | None" = None,
    roles: Mapping[str, Any] | None = None,
) -> Answer:
    """Continue a run that stopped, extend it with a higher budget, or confirm its pick.

    Args:
        folder: The run's folder.
        simulate: The simulator or the world, if the run was started from Python with one.
        budget: A new budget in all. A higher one extends even a finished run.
        time_limit: The seconds for which a finished run searches and confirms again, within its
            budget. For an unfinished run, this replaces its limit.
        min_gain: A new least gain that is worth searching for. A finished run then searches on.
        confirm: Alone, this keeps the pick and estimates it from this many new replications. With
            `budget`, it is how many of the added replications estimate the new pick.
        workers: How many replications to run at once.
        model: Keys of the `[model]` table to change, such as `max_calls`. If the run's model is a
            LangChain chat model, pass that again, alone or under the key `chat_model`.
        models: Any other chat models that personas or roles were given, by their names in the run.
        endpoints: The endpoints that personas may use, as in a study file.
        approximation: The approximate function, if the run was started from Python with one.
        constraints: The functions among the run's constraints, if it has any, in their order.
        labels: New labels and units, as under the study's key `labels`.
        scheduler: The address or the client of a Dask scheduler. Give it again on each resume.
        accept_changes: Whether to continue although the simulator has changed.
        progress: Whether to show a bar, as a notebook does by default, or a function of each event.
        config: A LangChain config, whose callbacks and tags reach every step and model call.
        roles: The roles that the run began with, if you replaced any.

    Returns:
        The answer, as from `optimize`.

    Raises:
        InputError: If the input is invalid, or the simulator has changed.
        SimulatorError: If the run fails.
    """
    if not isinstance(accept_changes, bool):
        raise InputError(f"accept_changes is {accept_changes!r:.60}. Give True or False.")
    overrides: dict[str, Any] = {"budget": budget, "confirm": confirm, "workers": workers}
    overrides |= {"model": model, "models": models, "endpoints": endpoints}
    overrides |= {"time_limit": time_limit, "min_gain": min_gain}
    overrides |= {"approximation": approximation, "constraints": constraints, "labels": labels}
    with show_progress(progress) as display:
        answer = resume_study(
            as_path(folder, "folder").absolute(),
            overrides,
            display,
            simulator=simulate,
            scheduler=scheduler,
            accept_changes=accept_changes,
            roles=UserRoles.given(roles),
            config=config,
        )
        display.conclude(answer.notes)
    return raise_if_failed(answer)


def replay(
    folder: Location, world: World | None = None, *, progress: ProgressOption = None
) -> Answer:
    """Play a finished run in a world again, with the designs, seeds and replies from its journal.

    It needs no endpoint or API key, and writes nothing.

    Args:
        folder: The run's folder.
        world: The world, if the run was started from Python with one.
        progress: Whether to show a bar, as a notebook does by default, or a function of each event.

    Returns:
        The run's answer.

    Raises:
        SimulatorError: If a round's actions or outputs differ from those in the journal, which
            shows that the world's code has changed.
    """
    from simwright.graphs.world.replay import replay_study

    with show_progress(progress) as display:
        return replay_study(as_path(folder, "folder").absolute(), display, world)


def summarize(answer: "Answer | ExperimentResult") -> str:
    """Return an answer as the text that the command prints, with its notes and warnings.

    Args:
        answer: The answer of a run of any kind, or the result of an experiment.
    """
    if isinstance(answer, Answer):
        text = summarise(answer)
    else:
        from simwright.report.experiments.summary import summarise as summarise_experiment

        text = summarise_experiment(answer)
    return f"{text}\n{answer.message}" if answer.message else text


def run_setup(
    setup: Setup,
    out: Location | None,
    scheduler: Any,
    progress: ProgressOption,
    config: "RunnableConfig | None",
) -> Answer:
    """Run a checked study with the keywords that all kinds share."""
    with show_progress(progress) as display:
        answer = start_study(setup, out_folder(out), display, scheduler, config)
        display.conclude(answer.notes)
    return raise_if_failed(answer)


def raise_if_failed(answer: Answer) -> Answer:
    """Return the answer, or raise SimulatorError if its run failed."""
    if answer.status == "failed":
        raise SimulatorError(answer.message)
    return answer
