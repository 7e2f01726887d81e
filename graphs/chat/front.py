"""What the chat's graph needs of whatever shows it to the user."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Protocol

from simwright.runtime.progress import Progress


class Front(Protocol):
    """A front end. Nothing but `consent` can approve a call."""

    @property
    def interrupted(self) -> bool:
        """Whether the user has pressed Ctrl-C in this turn, which a tool may have absorbed."""

    def hear(self, words: str) -> None:
        """The model's words so far. It is called on another thread."""

    def say(self, words: str, doubted: Sequence[str]) -> None:
        """The model's words in full, and the figures among them that no tool gave."""

    def show(self, title: str, text: str) -> None:
        """A tool's output, set apart from the model's words."""

    def note(self, text: str) -> None:
        """A remark of the program's own."""

    def consent(self, question: str) -> bool:
        """Whether the user's own next line is a yes."""

    def progress(self) -> AbstractContextManager[Progress]:
        """Where a tool reports while it works."""
