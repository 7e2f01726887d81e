"""A private copy of a run, which outlives the run's own journal and needs no folder."""

from dataclasses import dataclass, field
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from simwright.core.answer import Answer
from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.runtime.journal import Journal
from simwright.runtime.run import Run
from simwright.runtime.written_choices import answer_as_written


@dataclass(eq=False)
class Snapshot:
    """A run as it was at one time. It can be pickled, and so can an answer that holds it.

    `stopped` is why the run stopped, if its journal does not say.
    """

    journal: Journal
    folder: Path | None
    stopped: Json | None = None
    _public: Any = field(default=None, repr=False)

    def run(self) -> Run:
        """Return the view of the copied journal."""
        run = Run(self.journal)
        run.stopped = self.stopped
        return run

    def public_run(self) -> Any:
        """Return the `simwright.Run`, whose module is imported only now. It keeps its models."""
        if self._public is None:
            self._public = resolve_name("simwright.api.results:Run")(self)
        return self._public

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.journal.as_bytes(), self.folder, self.stopped)


def public_answer(run: Run, folder: Path | None) -> Answer:
    """Return the answer as a user gets it: with choices as they were written, and with its run."""
    answer = answer_as_written(run.answer(folder), run.problem.space)
    try:
        return answer.with_run(Snapshot(run.journal.detached(), folder, run.stopped).public_run)
    except InputError:
        # A full disk may have paused the run, and that answer must still reach the user.
        return answer


def _restored(journal: bytes, folder: Path | None, stopped: Json | None) -> Snapshot:
    return Snapshot(Journal.from_bytes(journal), folder, stopped)
