"""A progress bar for Jupyter and other IPython kernels. It is plain HTML, and needs no widgets."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from typing import Any

from IPython.display import HTML, DisplayHandle

# A fast simulator would flood the notebook, so the bar is redrawn at most this often.
REDRAW_SECONDS = 0.25


class NotebookBar:
    """Shows a run's plan, its activity, how much it has spent, and its best result so far."""

    def __init__(self) -> None:
        self._handle: Any = DisplayHandle()  # type: ignore[no-untyped-call]
        self._started, self._drawn = time.monotonic(), 0.0
        self._activity, self._best, self._done, self._budget = "Starting", "", 0, 0
        self._failures, self._notes = 0, list[str]()
        self._handle.display(self._html())  # type: ignore[no-untyped-call]

    def __call__(self, event: dict[str, Any]) -> None:
        """Take in one progress event."""
        if event["type"] == "phase":
            self._activity = event["text"]
        elif event["type"] == "note":
            self._notes.append(event["text"])
        elif event["type"] == "best":
            self._best = f"best single result {event['value']:.5g}"
        elif event["type"] == "replication":
            self._done, self._budget = event["done"], event["budget"]
            self._failures += bool(event.get("error"))
        if event["type"] == "phase" or time.monotonic() - self._drawn >= REDRAW_SECONDS:
            self._drawn = time.monotonic()
            self._handle.update(self._html())

    def close(self, activity: str) -> None:
        """Draw the bar for the last time. The answer has the notes, and a better estimate."""
        self._activity, self._best, self._notes = activity, "", []
        self._handle.update(self._html())

    def _html(self) -> Any:
        minutes, seconds = divmod(round(time.monotonic() - self._started), 60)
        facts = [
            f"{self._done:,} of {self._budget:,}" if self._budget else "",
            f"{minutes}:{seconds:02}",
            self._activity,
            f"{self._failures:,} failed" if self._failures else "",
            self._best,
        ]
        amount = f' value="{self._done}" max="{self._budget}"' if self._budget else ' value="0"'
        bar = f"<progress{amount}></progress> {escape(' · '.join(filter(None, facts)))}"
        notes = "".join(f'<div style="opacity:.7">{escape(note)}</div>' for note in self._notes)
        return HTML(f"<div>{bar}</div>{notes}")  # type: ignore[no-untyped-call]


@contextmanager
def notebook_bar() -> Iterator[NotebookBar]:
    """Yield a bar, and leave it saying how the call ended."""
    bar, ending = NotebookBar(), "Stopped"
    try:
        yield bar
        ending = "Ended"
    finally:
        bar.close(ending)
