"""How a run tells the user what it is doing."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress


class Progress:
    """Says nothing."""

    def say(self, text: str) -> None:
        """A line that the user should see."""

    def phase(self, label: str) -> None:
        """What the run is busy with now."""

    def spent(self, done: int, budget: int) -> None:
        """How many replications are done."""


class _Bars(Progress):
    """A bar on a terminal. In a log, a line for each phase."""

    def __init__(self, bars: "rich.progress.Progress") -> None:
        self._bars, self._label, self._count = bars, "", (0, 0)
        self._task = bars.add_task("Starting", total=None)

    def say(self, text: str) -> None:
        self._bars.console.print(printable(text), markup=False, highlight=False, soft_wrap=True)

    def phase(self, label: str) -> None:
        if label != self._label and self._bars.disable:
            self.say(f"[{self._count[0]}/{self._count[1]}] {label}")
        self._label = label
        self._bars.update(self._task, description=printable(label))

    def spent(self, done: int, budget: int) -> None:
        self._count = done, budget
        self._bars.update(self._task, completed=done, total=budget)


@contextmanager
def show_progress(shown: bool) -> Iterator[Progress]:
    """Progress on standard error, or none."""
    if not shown:
        yield Progress()
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True, emoji=False)
    with progress.Progress(
        progress.SpinnerColumn(),
        progress.BarColumn(bar_width=24),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
        console=console,
        transient=True,
        refresh_per_second=4,
        disable=not (console.is_terminal or console.is_jupyter),
    ) as bars:
        yield _Bars(bars)


def printable(text: str) -> str:
    """Text from users, simulators and models, with nothing left that a terminal would obey."""
    return "".join(c if c.isprintable() or c in "\n\t" else "\ufffd" for c in text)
