"""What a chat is shown through: a terminal, or the messages of a graph's state."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Protocol

from simwright.runtime.progress import Progress

if TYPE_CHECKING:
    from langchain_core.messages import AnyMessage


class Frontend(Protocol):
    """What shows the chat to the user. It cannot approve anything: the graph asks for that."""

    @property
    def interrupted(self) -> bool:
        """Whether the user has pressed Ctrl-C in this turn, even if a tool has handled it."""

    def how_to_set(self, setting: str) -> str:
        """Return a clause on how to give the chat a `model`, or change a key such as max_calls."""

    def stream_reply(self, text: str) -> None:
        """Show the model's reply so far. This is called on another thread."""

    def finish_reply(self, text: str, unverified: Sequence[str]) -> None:
        """Show the rest of a reply, which is in the transcript, and flag its unverified figures."""

    def show_result(self, tool: str, status: str, text: str) -> None:
        """Show how a tool call ended. Its result is in the transcript."""

    def show(self, title: str, text: str) -> None:
        """Show a page of text from the program, set apart from the model's replies."""

    def note(self, text: str) -> None:
        """Show a message from the program itself."""

    def echo(self, line: str) -> None:
        """Show a line that the user gave in answer to a plan, and that is now their message."""

    def progress(self) -> AbstractContextManager[Progress]:
        """Return the display to which a tool reports while it works."""

    def new_messages(self) -> Sequence["AnyMessage"]:
        """Return the messages that the current node adds to the graph's state."""
