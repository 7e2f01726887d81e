"""The commands for trials that the user carries out: `ask` and `tell`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from simwright.cli import options
from simwright.cli.output import csv_output, print_answer, print_message
from simwright.core.errors import InputError
from simwright.core.wording import counted
from simwright.runtime.progress import show_progress


def ask(
    source: Annotated[
        Path, Argument(metavar="STUDY|DIR", help="A study file to start, or a run's folder.")
    ],
    count: Annotated[
        int | None,
        Option("--count", "-n", min=1, help="The most new trials to print. By default, one."),
    ] = None,
    out: options.Out = None,
    budget: options.Budget = None,
    max_calls: options.MaxCalls = None,
    max_tokens: options.MaxTokens = None,
    max_cost: options.MaxCost = None,
    pending: Annotated[
        bool,
        Option(
            "--pending",
            help="Print the trials that have no result yet, and ask for no new ones. Give it a "
            "run's folder and no other option.",
        ),
    ] = False,
) -> None:
    """Print trials to carry out yourself, as CSV to fill in and tell.

    The study needs no simulator. A phase ends only when all of its trials have results, so there
    may be fewer trials than you asked for.
    """
    from simwright.graphs.ask_tell import AskTellStudy
    from simwright.runtime.export import evaluations_table
    from simwright.runtime.folder import chosen_folder, shell_quoted
    from simwright.runtime.setup import load_study

    caps = options.model_keys(max_calls=max_calls, max_tokens=max_tokens, max_cost=max_cost)
    overrides = {"budget": budget, "model": caps}
    if source.is_dir() and out:
        raise InputError(f"--out is for starting a study, and {source} is a run. Leave it out.")
    if pending and (count or caps or budget is not None or not source.is_dir()):
        raise InputError(
            "--pending prints the trials of a run's folder that are not yet told, and changes "
            "nothing. Give it the folder and no other option."
        )
    count = count or 1
    with show_progress(True) as progress:
        if source.is_dir():
            folder, study = source, AskTellStudy(source, progress)
        else:
            setup = load_study(source, overrides)
            with chosen_folder(out, source.stem) as folder:
                study = AskTellStudy(folder, progress, setup)
            for line in [*setup.notes, f"Started the study in {folder}."]:
                progress.say(line)
        new_trials = [] if pending else study.ask(count, overrides)
    with study.opened() as run:
        waiting, answer, problem = run.pending(), run.answer(folder), run.problem
    with csv_output() as stream:
        evaluations_table(problem, waiting if pending else new_trials).write(stream)
    if waiting:
        sentences = [f"Waiting for {counted(len(waiting), 'trial')}."]
        if len(new_trials) < count and not pending:
            sentences.append("No more can be chosen until they are told.")
        sentences.append(
            f"Fill in the outputs, then run `simwright tell {shell_quoted(folder)} FILE`."
        )
        print_message(" ".join(sentences))
    elif answer.status != "paused":
        print_message(answer.message or f"The study is finished: see {folder}.")
        raise Exit(int(answer.status == "failed"))


def tell(
    folder: options.RunFolder,
    results: Annotated[
        Path, Argument(metavar="FILE", help="The table from ask, with its outputs filled in.")
    ],
    as_json: options.AsJson = False,
) -> None:
    """Give a run the results of trials that you carried out.

    Fill in the objective and each constrained output. For a trial that failed, write the cause
    under error. A row that is left empty stays pending. If any row is bad, nothing is recorded.
    """
    from simwright.graphs.ask_tell import AskTellStudy
    from simwright.runtime.history import read_results_sheet
    from simwright.runtime.text_files import stated_encoding

    with show_progress(True) as progress:
        study = AskTellStudy(folder, progress)
        with study.opened() as run, stated_encoding(run.spec.encoding):
            designs = {position + 1: row.design for position, row in run.evaluations.items()}
            outcomes, notes = read_results_sheet(results, run.problem, designs)
        count = study.tell(lambda _: outcomes)
        for line in [*notes, f"Recorded {counted(count, 'new result')}."]:
            progress.say(line)
        answer = study.answer()
    if answer.status == "paused" and not as_json:
        print(answer.message)
    else:
        print_answer(answer, folder, as_json=as_json)
    raise Exit(int(answer.status == "failed"))
