"""The commands that work on a run's folder: `resume`, `report`, `export` and `replay`."""

from functools import partial
from typing import Annotated, Any

from typer import Option

from simwright.cli import options
from simwright.cli.experiment import export_experiment, resume_experiment_folder
from simwright.cli.output import csv_output, print_answer, run_and_exit
from simwright.cli.signals import interruptible
from simwright.core.errors import InputError
from simwright.runtime.progress import show_progress


def resume(
    folder: options.RunFolder,
    budget: options.Budget = None,
    time_limit: options.TimeLimit = None,
    min_gain: options.MinGain = None,
    confirm: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Keep the pick, and estimate it from N new replications. With --budget, N of the "
            "added replications estimate the new pick.",
        ),
    ] = None,
    max_calls: options.MaxCalls = None,
    max_tokens: options.MaxTokens = None,
    max_cost: options.MaxCost = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    model: options.Model = None,
    base_url: options.BaseUrl = None,
    accept_changes: Annotated[
        bool,
        Option("--accept-changes", help="Continue although the simulator's files have changed."),
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Continue a run that stopped, extend it with a higher budget, or confirm its pick.

    The run keeps every result that it has. DIR may also be the folder of an experiment.
    """
    model_keys = options.model_keys(
        name=model, base_url=base_url, max_calls=max_calls, max_tokens=max_tokens, max_cost=max_cost
    )
    overrides: dict[str, Any] = {
        "budget": budget,
        "time_limit": time_limit,
        "min_gain": min_gain,
        "confirm": confirm,
        "workers": workers,
        "model": model_keys,
    }
    with interruptible():
        from simwright.graphs.studies import resume_study
        from simwright.runtime.run import NotARun

        work = partial(
            resume_study, folder, overrides, scheduler=scheduler, accept_changes=accept_changes
        )
        try:
            run_and_exit(work, folder, as_json=as_json)
        except NotARun:
            overrides["scheduler"] = scheduler
            resume_experiment_folder(
                folder, overrides, accept_changes=accept_changes, as_json=as_json
            )


def report(folder: options.RunFolder) -> None:
    """Write a run's or an experiment's report again, even while it is running."""
    from simwright.report.page import write_report
    from simwright.runtime.folder import REPORT, read_journal
    from simwright.runtime.resuming import relabel
    from simwright.runtime.run import NotARun, Run

    with read_journal(folder) as journal:
        try:
            try:
                relabel(run := Run(journal), folder)
                write_report(run, folder)
            except NotARun:
                from simwright.report.experiments import page
                from simwright.runtime.experiments.results import read_result

                page.write_report(journal, read_result(journal, folder), folder)
        except OSError as error:
            raise InputError(f"{folder / REPORT} cannot be written: {error.strerror}.") from None
    print(folder / REPORT)


def export(
    folder: options.RunFolder,
    transcript: Annotated[
        bool, Option("--transcript", help="For a world: print each agent's moves and its reasons.")
    ] = False,
    groups: Annotated[
        bool, Option("--groups", help="For a world: print the estimates for each group of agents.")
    ] = False,
    alternatives: Annotated[
        bool,
        Option(
            "--alternatives", help="For a selection: print each alternative's mean and interval."
        ),
    ] = False,
    front: Annotated[
        bool, Option("--front", help="For several objectives: print each design on the front.")
    ] = False,
    texts: Annotated[
        bool, Option("--texts", help="For a text variable: print each candidate and its parent.")
    ] = False,
    verdicts: Annotated[
        bool, Option("--verdicts", help="For an experiment: print each verdict of its judge.")
    ] = False,
) -> None:
    """Print every replication of a run, round of a world or trial of an experiment, as CSV.

    This works while the run is running. A run's output can serve as another study's history.
    """
    from simwright.report.presenter import presenter_of
    from simwright.runtime.experiments.stored_plan import is_experiment
    from simwright.runtime.folder import shell_quoted
    from simwright.runtime.run import Run

    flags = {"alternatives": alternatives, "transcript": transcript, "front": front}
    flags |= {"groups": groups, "texts": texts}
    if is_experiment(folder):
        export_experiment(folder, flags | {"verdicts": verdicts})
        return
    if verdicts:
        raise InputError(f"--verdicts is for an experiment with a judge, and {folder} holds none.")
    with Run.open(folder) as run:
        tables = presenter_of(run).tables()
        if front and (transcript or alternatives or "front" not in tables):
            raise InputError("--front is for several objectives, and takes no other option.")
        if alternatives and "front" in tables:
            raise InputError("--alternatives is for one objective. With several, use --front.")
        if alternatives and (transcript or "alternatives" not in tables):
            raise InputError("--alternatives is for a selection, and takes no other option.")
        if groups and (transcript or alternatives or front or "groups" not in tables):
            raise InputError("--groups is for a world, and takes no other option.")
        if texts and (sum(flags.values()) > 1 or "texts" not in tables):
            raise InputError("--texts is for a text variable, and takes no other option.")
        if transcript and "transcript" not in tables:
            raise InputError(
                f"--transcript: the run in {folder} has no agents, since its simulator is not a "
                f"world. For its replications, run `simwright export {shell_quoted(folder)}`."
            )
        requested = next((name for name, is_given in flags.items() if is_given), None)
        with csv_output() as stream:
            tables[requested or next(iter(tables))]().write(stream)


def replay(folder: options.RunFolder, as_json: options.AsJson = False) -> None:
    """Play a finished run in a world again, from its journal and with no endpoint.

    Nothing is written. The command fails at the first round whose actions or outputs differ, which
    shows that the world's code has changed.
    """
    from simwright.graphs.world.replay import replay_study

    with show_progress(True) as progress:
        answer = replay_study(folder, progress)
    print_answer(answer, folder, as_json=as_json)
