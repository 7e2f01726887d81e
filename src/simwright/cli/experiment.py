"""The `experiment` command, and what `resume` does with an experiment's folder."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

from typer import Argument, Exit, Option

from simwright.cli import options
from simwright.cli.output import print_result
from simwright.cli.signals import interruptible
from simwright.core.errors import InputError
from simwright.runtime.progress import Progress, printable, show_progress

if TYPE_CHECKING:
    from simwright.runtime.experiments.results import ExperimentResult


def experiment(
    file: Annotated[Path, Argument(metavar="FILE", help="The experiment file.")],
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="A new folder, or this experiment's folder to continue it."),
    ] = None,
    max_calls: options.MaxCalls = None,
    as_json: options.AsJson = False,
) -> None:
    """Compare prompts, models, sampling settings and personas on paired cases.

    An estimate of the model calls is printed first. The folder gets result.json and report.html.
    """
    overrides = {"model": options.model_keys(max_calls=max_calls)}
    with interruptible():
        from simwright.graphs.experiments.runner import run_experiment
        from simwright.runtime.folder import chosen_folder

        with chosen_folder(out, file.stem) as folder:
            _run_and_exit(partial(run_experiment, file, folder, overrides), folder, as_json)


def resume_experiment_folder(
    folder: Path, overrides: Mapping[str, Any], *, accept_changes: bool, as_json: bool
) -> None:
    """Continue the experiment in the folder, refusing the options that only a run takes."""
    from simwright.graphs.experiments.runner import resume_experiment

    for key, value in overrides.items():
        if value is not None and key != "model":
            flag = key.replace("_", "-")
            raise InputError(
                f"{folder} holds an experiment, which takes no --{flag}. Its file's replications "
                "and model.concurrency say how much is done, and how much at once."
            )
    work = partial(resume_experiment, folder, overrides["model"], accept_changes=accept_changes)
    _run_and_exit(work, folder, as_json)


def _run_and_exit(
    work: Callable[[Progress], "ExperimentResult"], folder: Path, as_json: bool
) -> NoReturn:
    from simwright.graphs.experiments.runner import ExperimentInterrupted
    from simwright.report.experiments.summary import summarise

    try:
        with show_progress(True) as progress:
            result = work(progress)
    except ExperimentInterrupted as interruption:
        result = interruption.result
    text = result.model_dump_json(ensure_ascii=True) if as_json else printable(summarise(result))
    print_result(text, result.message, folder, as_json=as_json)
    raise Exit(int(result.status != "finished"))
