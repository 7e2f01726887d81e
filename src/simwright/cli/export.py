"""`simwright export`."""

import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, TextIO

from typer import Option

from simwright.cli import options
from simwright.core.errors import InputError

if TYPE_CHECKING:
    from simwright.core.problem import Problem
    from simwright.runtime.journal import Evaluation

Transcript = Annotated[
    bool, Option("--transcript", help="Print each agent's every move and its reason instead.")
]


def export(folder: options.RunFolder, transcript: Transcript = False) -> None:
    """Print every replication of a run, or every round of a world, as CSV."""
    from simwright.runtime.export import write_rounds, write_transcript
    from simwright.runtime.folder import quoted, read_journal
    from simwright.runtime.record import RunRecord

    with read_journal(folder) as journal:
        record = RunRecord(journal)
        if record.in_world:
            with _standard_output() as stream:
                (write_transcript if transcript else write_rounds)(stream, record.problem, journal)
        elif transcript:
            raise InputError(
                f"--transcript: the run in {folder} has no agents, since its simulator is not a "
                f"world. For its replications, run `simwright export {quoted(folder)}`."
            )
        else:
            print_table(record.problem, record.evaluations.values())


def print_table(problem: "Problem", rows: Collection["Evaluation"]) -> None:
    """Replications on standard output."""
    from simwright.runtime.export import write_evaluations

    with _standard_output() as stream:
        write_evaluations(stream, problem, rows)


@contextmanager
def _standard_output() -> Iterator[TextIO]:
    """In UTF-8, whatever the terminal's own encoding. A model may send half of a character."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8", errors="replace", newline="")
    yield sys.stdout
    sys.stdout.flush()
