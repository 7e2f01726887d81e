"""Running prompt experiments from Python."""

from typing import Any

from simwright.agents.models.tracing import tracing_scope
from simwright.api.paths import Location, as_path, out_folder
from simwright.graphs.experiments.runner import run_experiment
from simwright.runtime.experiments.results import ExperimentResult
from simwright.runtime.progress import ProgressOption, show_progress


def experiment(
    path: Location,
    *,
    out: Location | None = None,
    progress: ProgressOption = None,
    config: Any = None,
    **changes: Any,
) -> ExperimentResult:
    """Run a prompt experiment, which compares prompts, models and personas on paired cases.

    Args:
        path: The experiment file.
        out: A folder for the journal, the result and the report. If it holds the same experiment,
            that is continued. Without it nothing is written.
        progress: Whether to show a bar, as a notebook does by default, or a function of each event.
        config: A LangChain config, whose callbacks, tags and metadata reach every model call.
        **changes: Keys that replace those of the file. `model` adds to its `[model]` table. It may
            also be a LangChain chat model, and so may each entry of `models`.

    Returns:
        The result. After a model's cap or an outage, its `status` is `"paused"`.

    Raises:
        InputError: If the experiment is invalid. Nothing has been spent.
    """
    with show_progress(progress) as display, tracing_scope(config):
        return run_experiment(as_path(path, "path"), out_folder(out), changes, display)
