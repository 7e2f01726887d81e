"""The `experiment` command, and what `resume` and `export` do with an experiment's folder."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

from typer import Argument, Exit, Option

from simwright.cli import options
from simwright.cli.output import csv_output, print_result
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
    improve: Annotated[
        bool,
        Option("--improve", help="Search for a better wording of the prompt, and confirm it."),
    ] = False,
    max_calls: options.MaxCalls = None,
    as_json: options.AsJson = False,
) -> None:
    """Compare prompts, models, sampling settings and personas, or improve a prompt.

    An estimate of the model calls is printed first. The folder gets result.json and report.html.
    With the same --out, a contender that you add to the file is the only one that is paid for.
    """
    overrides = {"model": options.model_keys(max_calls=max_calls), "improve": improve or None}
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


def export_experiment(folder: Path, flags: Mapping[str, bool]) -> None:
    """Print the trials of the experiment in the folder, or the table that one of `flags` names."""
    from simwright.runtime.experiments.export import TRIALS, experiment_tables
    from simwright.runtime.folder import read_journal

    with read_journal(folder) as journal:
        tables, requested = experiment_tables(journal), [name for name in flags if flags[name]]
        if unknown := [name for name in requested if name not in tables]:
            raise InputError(
                f"--{unknown[0]}: the experiment in {folder} has no such table. Leave the option "
                "out to print its trials."
            )
        with csv_output() as stream:
            tables[requested[0] if requested else TRIALS]().write(stream)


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
