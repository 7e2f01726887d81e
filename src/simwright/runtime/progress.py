"""Reports a run's progress: as a bar on a terminal, as lines in a log, or as events."""

import copy
import inspect
import math
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from typing_extensions import override

from simwright.core.checks import mismatched_parameters
from simwright.core.errors import InputError

if TYPE_CHECKING:
    import rich.progress

    from simwright.core.space import Space
    from simwright.runtime.journal import Evaluation
    from simwright.runtime.run import Run

# What a caller may give as `progress`: whether to show it, or a function that gets each event.
# None shows it only in a notebook.
ProgressOption = bool | Callable[[dict[str, Any]], object] | None


class Progress:
    """The receiver of a run's progress. This base class ignores it."""

    def say(self, text: str) -> None:
        """Show a line to the user."""

    def phase(self, label: str) -> None:
        """Report what the run is doing now."""

    def spent(self, done: int, budget: int) -> None:
        """Report how many replications are done."""

    def replicated(self, row: "Evaluation", space: "Space", done: int, budget: int) -> None:
        """Report a replication that has ended and is in the journal."""
        self.spent(done, budget)

    def asking(self) -> None:
        """Report that the optimiser is about to be asked for more replications."""

    def model_called(self, event: dict[str, Any]) -> None:
        """Report a call of a language model that is in the journal. Any thread may do so."""

    def follow(self, run: "Run") -> None:
        """Take note of the run whose replications will be reported."""

    def conclude(self, notes: Iterable[str]) -> None:
        """Report the answer's notes, some of which may have been shown already."""


class CombinedProgress(Progress):
    """Reports everything to each of several receivers, in turn."""

    def __init__(self, *receivers: Progress) -> None:
        self._receivers = receivers

    @override
    def say(self, text: str) -> None:
        for receiver in self._receivers:
            receiver.say(text)

    @override
    def phase(self, label: str) -> None:
        for receiver in self._receivers:
            receiver.phase(label)

    @override
    def spent(self, done: int, budget: int) -> None:
        for receiver in self._receivers:
            receiver.spent(done, budget)

    @override
    def replicated(self, row: "Evaluation", space: "Space", done: int, budget: int) -> None:
        for receiver in self._receivers:
            receiver.replicated(row, space, done, budget)

    @override
    def asking(self) -> None:
        for receiver in self._receivers:
            receiver.asking()

    @override
    def model_called(self, event: dict[str, Any]) -> None:
        for receiver in self._receivers:
            receiver.model_called(dict(event))

    @override
    def follow(self, run: "Run") -> None:
        for receiver in self._receivers:
            receiver.follow(run)

    @override
    def conclude(self, notes: Iterable[str]) -> None:
        notes = list(notes)
        for receiver in self._receivers:
            receiver.conclude(notes)


class BestResult:
    """The best single result of a run's search that meets every constraint."""

    def __init__(self, run: "Run") -> None:
        self._problem, self._loss = run.problem, math.inf
        self.objective = run.problem.objective
        self.row: Evaluation | None = None
        for row in run.each_evaluation():
            self.is_beaten_by(row)

    @staticmethod
    def applies_to(run: "Run") -> bool:
        """Return whether the run has one."""
        # A single result says nothing about a design's risk, and several objectives have no best.
        return run.kind.picks_design and not (run.problem.has_risk or run.problem.other_objectives)

    def is_beaten_by(self, row: "Evaluation") -> bool:
        """Take in a replication, and return whether it is the new best."""
        problem = self._problem
        if row.phase == "confirm" or not row.outputs.keys() >= {*problem.targets}:
            return False
        if (loss := problem.sign * row.outputs[self.objective]) >= self._loss:
            return False
        space = problem.space
        if not (space.can_place(row.design) and space.allows([row.design])[0]):
            return False
        if problem.limits:
            import numpy as np

            targets = np.array([[row.outputs[name] for name in problem.targets]])
            if (problem.scores(space.encode([row.design]), targets)[0, 1:] > 0).any():
                return False
        self._loss, self.row = loss, row
        return True


class EventProgress(Progress):
    """Passes each event to a function as a dict. See docs/reference/python.md."""

    def __init__(self, callback: Callable[[dict[str, Any]], object]) -> None:
        self._callback, self._lock = callback, threading.RLock()
        self._label = ""
        self._done: int | None = None
        self._sent_notes: set[str] = set()
        self._best: BestResult | None = None
        self._error: Exception | None = None

    def send(self, event: dict[str, Any]) -> None:
        """Call the function, which gets one event at a time whichever thread it comes from."""
        with self._lock:
            self._callback(event)
            if self._error and event["type"] != "model_call":
                error, self._error = self._error, None
                raise error

    @override
    def say(self, text: str) -> None:
        self._sent_notes.add(text)
        self.send({"type": "note", "text": text})

    @override
    def phase(self, label: str) -> None:
        if label != self._label:
            self._label = label
            self.send({"type": "phase", "text": label})

    @override
    def spent(self, done: int, budget: int) -> None:
        # The first call only gives the starting count, so it sends no event.
        before, self._done = self._done, done
        if before is not None and done > before:
            self.send({"type": "replication", "done": done, "budget": budget})

    @override
    def replicated(self, row: "Evaluation", space: "Space", done: int, budget: int) -> None:
        self._done = done
        self.send(
            {
                "type": "replication",
                "done": done,
                "budget": budget,
                "phase": row.phase,
                "seed": row.seed,
                "error": row.error,
                **_describe_row(row, space),
            }
        )
        if self._best and self._best.is_beaten_by(row):
            value = row.outputs[self._best.objective]
            self.send({"type": "best", "value": value, **_describe_row(row, space)})

    @override
    def model_called(self, event: dict[str, Any]) -> None:
        try:
            self.send(event)
        except Exception as error:  # noqa: BLE001
            # Raised here, inside an agent's move, it would count as a failure of the round.
            self._error = error

    @override
    def follow(self, run: "Run") -> None:
        self._best = BestResult(run) if BestResult.applies_to(run) else None

    @override
    def conclude(self, notes: Iterable[str]) -> None:
        for note in notes:
            if note not in self._sent_notes:
                self.say(note)


def _describe_row(row: "Evaluation", space: "Space") -> dict[str, Any]:
    """Return the row's number, and copies of its design and outputs that a receiver may change."""
    design = {
        name: value if isinstance(value, int | float | str) else copy.deepcopy(value)
        for name, value in space.as_written(row.design).items()
    }
    return {"replication": row.position + 1, "design": design, "outputs": dict(row.outputs)}


class _TerminalProgress(Progress):
    """Shows a bar on a terminal, and otherwise prints a line for each phase."""

    def __init__(self, bars: "rich.progress.Progress") -> None:
        self._bars, self._label, self._count = bars, "", (0, 0)
        self._task, self._has_budget = bars.add_task("Starting", total=None), True

    def follow(self, run: "Run") -> None:
        self._has_budget = run.spec.has_budget

    def say(self, text: str) -> None:
        self._bars.console.print(printable(text), markup=False, highlight=False, soft_wrap=True)

    def phase(self, label: str) -> None:
        if label != self._label and self._bars.disable:
            done, budget = self._count
            self.say(f"[{done}/{budget}] {label}" if self._has_budget else f"[{done}] {label}")
        self._label = label
        self._bars.update(self._task, description=printable(label))

    def spent(self, done: int, budget: int) -> None:
        self._count = done, budget
        self._bars.update(self._task, completed=done, total=budget if self._has_budget else None)


def check_progress(option: object) -> None:
    """Raise `InputError` unless the option is None, a boolean or a function of one event."""
    advice = "Give True, False, or a function of one event, such as print."
    if not callable(option):
        if option is not None and not isinstance(option, bool):
            raise InputError(f"progress is {option!r:.60}. {advice}")
    elif any(
        inspect.iscoroutinefunction(function)
        or inspect.isgeneratorfunction(function)
        or inspect.isasyncgenfunction(function)
        for function in (option, type(option).__call__)
    ):
        raise InputError(f"progress is async or a generator, so a call would not run it. {advice}")
    elif (parameters := mismatched_parameters(option, 1)) is not None:
        raise InputError(f"progress takes ({', '.join(parameters)}). {advice}")


def persistent_progress(option: ProgressOption) -> Progress:
    """Return progress without a bar, for an object that the user keeps between calls."""
    check_progress(option)
    if callable(option):
        return EventProgress(option)
    return EventProgress(_print_event) if option else Progress()


def _print_event(event: dict[str, Any]) -> None:
    if event["type"] in ("best", "model_call"):
        return
    line = event.get("text") or f"[{event['done']}/{event['budget']}] Recorded a result"
    print(printable(line), file=sys.stderr)


@contextmanager
def show_progress(option: ProgressOption) -> Iterator[Progress]:
    """Yield the `Progress` that the option asks for. A terminal's bar is on standard error."""
    if (option is None or option is True) and _is_in_notebook():
        from simwright.runtime.notebook_progress import notebook_bar

        with notebook_bar() as bar:
            yield EventProgress(bar)
        return
    if option is not True:
        yield persistent_progress(option)
        return
    from rich import progress
    from rich.console import Console

    from simwright.runtime.output_streams import terminal_stream

    with terminal_stream() as terminal:
        console = Console(file=terminal, stderr=True, emoji=False)
        with progress.Progress(
            progress.SpinnerColumn(),
            progress.BarColumn(bar_width=24),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.description}", markup=False),
            console=console,
            transient=True,
            refresh_per_second=4,
            disable=not console.is_terminal,
        ) as bars:
            yield _TerminalProgress(bars)


def _is_in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None) is not None


def printable(text: str) -> str:
    """Return the text with control characters replaced, so that it is safe on a terminal."""
    return "".join(c if c.isprintable() or c in "\n\t" else "\ufffd" for c in text)
