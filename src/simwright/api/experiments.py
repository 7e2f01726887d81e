"""Running prompt experiments from Python."""

from typing import Any

from simwright.agents.models.tracing import tracing_scope
from simwright.api.paths import Location, as_path, out_folder
from simwright.core.errors import InputError
from simwright.graphs.experiments.runner import resume_experiment, run_experiment
from simwright.runtime.experiments.results import ExperimentResult
from simwright.runtime.experiments.stored_plan import is_experiment
from simwright.runtime.progress import ProgressOption, show_progress


def experiment(
    path: Location | None = None,
    *,
    out: Location | None = None,
    progress: ProgressOption = None,
    config: Any = None,
    **changes: Any,
) -> ExperimentResult:
    """Compare prompts, models and personas on paired cases, or improve a prompt.

    Args:
        path: The experiment file. Without one, the keywords give the whole experiment.
        out: A folder for the journal, the result and the report. If it holds the same experiment,
            that is continued, and only new contenders, cases or replications are paid for. Given
            alone, it opens or resumes the experiment there. Without it nothing is written.
        progress: Whether to show a bar, as a notebook does by default, or a function of each event.
        config: A LangChain config, whose callbacks, tags and metadata reach every model call.
        **changes: The experiment's keys, which replace those of any file. `model` adds to its
            `[model]` table. `cases` may be a list of dicts or a data frame, and `scorer` a function
            of a reply and a case. A LangChain chat model may stand for `model`, for each entry of
            `models`, and for the model of `judge` or `improve`.

    Returns:
        The result, whose `frame()` has every trial. After a model's cap or an outage, its `status`
        is `"paused"`.

    Raises:
        InputError: If the experiment is invalid. Nothing has been spent.
    """
    file, folder = None if path is None else as_path(path, "path"), out_folder(out)
    with show_progress(progress) as display, tracing_scope(config):
        if file or changes.keys() - {"model"}:
            return run_experiment(file, folder, changes, display)
        if not (folder and is_experiment(folder)):
            raise InputError(
                f"There is no experiment{f' in {folder}' if folder else ''}. Give its file, or its "
                "cases, prompts, models and a scorer or a judge."
            )
        if not isinstance(model := changes.get("model") or {}, dict):
            raise InputError("To pass a chat model again, repeat the call that began it.")
        return resume_experiment(folder, model, display, accept_changes=False)
