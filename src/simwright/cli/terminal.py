"""The chat's front end in a terminal: reading lines, printing, confirming and handling Ctrl-C.

A tool's lines start with a bar in the first column. The model's lines are indented past that
column, so its reply cannot pass for a result or a plan.
"""

import os
import signal
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from types import FrameType
from typing import Any

from langgraph.checkpoint.memory import InMemorySaver
from langgraph.types import Command

from simwright.agents.models.tracing import tracing_scope
from simwright.graphs.chat.commands import command_names
from simwright.graphs.chat.conversation import Conversation
from simwright.graphs.chat.figures import unverified_warning
from simwright.graphs.chat.graph import build_graph
from simwright.graphs.chat.opening import TerminalChat
from simwright.graphs.chat.transcript import redact_line
from simwright.runtime.progress import Progress, printable, show_progress

_QUIT = {"/quit", "/exit"}
_BOLD, _DIM, _RESET = "\x1b[1m", "\x1b[2m", "\x1b[0m"
_MAX_ECHO_CHARS = 2000


class Terminal:
    """A `Frontend` on standard input and output. Enter it inside `interruptible()`."""

    def __init__(self) -> None:
        self.interrupted = self._terminated = self._has_quit = False
        self._interactive = bool(sys.stdin and sys.stdin.isatty() and sys.stdout.isatty())
        self._input: _PipedInput | _LineEditor
        self._streamed, self._output_lock = "", threading.Lock()
        self._signal_handlers = ExitStack()

    def __enter__(self) -> "Terminal":
        for number in (signal.SIGINT, signal.SIGTERM):
            self._watch_signal(number)
        return self

    def __exit__(self, *_: object) -> None:
        self._signal_handlers.close()

    def run(self, chat: TerminalChat) -> int:
        """Chat until the input ends. Return the exit status, which is 1 if it was cut short."""
        conversation, transcript = chat.conversation, chat.conversation.transcript
        user_lines = [entry.words for entry in transcript.entries if entry.speaker == "user"]
        if self._interactive:
            self._input = _LineEditor(user_lines, command_names(conversation.tools))
        else:
            self._input = _PipedInput()
        try:
            self._greet(conversation, user_lines)
            if not transcript.awaits_user:
                self._run_turn(chat, None)
            while not self._has_quit and (line := self._read("> ")) is not None:
                if line:
                    self._run_turn(chat, line)
            # A message may still wait for a model that was unavailable.
            return int(conversation.client is not None and not transcript.awaits_user)
        except KeyboardInterrupt:
            self.note("Interrupted. The conversation is saved: run `simwright chat` to continue.")
            return 1

    def how_to_set(self, setting: str) -> str:
        """Return how to give the setting on the command line, or else in the study."""
        options = {
            "model": "--model NAME --base-url URL (any OpenAI-compatible endpoint, and "
            "--api-key-env VAR if it needs a key)",
            "max_calls": "--max-calls N",
        }
        how = options.get(setting, f"model.{setting} = N in the study")
        return f"start the chat again with {how}"

    def stream_reply(self, text: str) -> None:
        """Print the part of the model's reply that is new."""
        with self._output_lock, suppress(BrokenPipeError):
            if not text.startswith(self._streamed) and not self._streamed.startswith(text):
                self._end_reply()
            if not self.interrupted and len(text) > len(self._streamed):
                new = printable(text[len(self._streamed) :]).replace("\n", "\n  ")
                print("" if self._streamed else self._styled("model: ", _BOLD), end="")
                print(new, end="", flush=True)
                self._streamed = text

    def finish_reply(self, text: str, unverified: Sequence[str]) -> None:
        """Print the rest of the model's reply, and flag the numbers that have no source."""
        self.stream_reply(text)
        self._print()
        if unverified:
            self.note(unverified_warning(unverified))

    def show_result(self, tool: str, status: str, text: str) -> None:
        """Print a tool's output, or why it has none."""
        if status == "done":
            self.show(tool, text)
        else:
            self.note(f"{tool} was {status}. {text}")

    def show(self, title: str, text: str) -> None:
        """Print a tool's output behind a bar."""
        lines = [f"| {line}".rstrip() for line in printable(text).split("\n")]
        self._print(self._styled(f"+ {printable(title)}", _BOLD), *lines)

    def note(self, text: str) -> None:
        """Print a message from the program, which may quote a model or a simulator."""
        self._print(self._styled("* " + printable(text).replace("\n", "\n  "), _DIM))

    def echo(self, line: str) -> None:
        """Do nothing, since the line is on the screen."""

    def new_messages(self) -> list[Any]:
        """Return none, since everything has been printed."""
        return []

    def progress(self) -> AbstractContextManager[Progress]:
        """Return a progress bar on a terminal, or a line for each phase in a log."""
        return show_progress(True)

    def _greet(self, conversation: Conversation, user_lines: list[str]) -> None:
        """Show the workspace, the model, and where an earlier conversation left off."""
        self.show(f"Workspace {conversation.workspace.folder}", conversation.workspace.describe())
        if client := conversation.client:
            model = client.settings.described
            self.note(f"Talking to {model}. /help lists the slash commands, and /quit leaves.")
        else:
            self.note(conversation.how_to_connect)
        if user_lines:
            self.note(
                "Continuing the last conversation. /history shows it, and --new starts another. "
                f"You last said: {user_lines[-1][:200]}"
            )

    def _read(self, prompt: str, *, remember: bool = True) -> str | None:
        """Return the next line without any API key in it, or None if the user leaves."""
        line = self._input.read(prompt, remember=remember)
        self.interrupted = False
        if line and line.casefold() in _QUIT:
            self._has_quit = True
            return None
        return line and redact_line(line)

    def _run_turn(self, chat: TerminalChat, line: str | None) -> None:
        """Handle a line, or finish an earlier turn. Ctrl-C ends the turn, and SIGTERM the chat."""
        # The transcript outlasts the process, so the checkpoints need only last for the turn.
        graph, config = build_graph(chat, InMemorySaver()), {"configurable": {"thread_id": "turn"}}
        try:
            with tracing_scope():
                state = graph.invoke({"messages": [("user", line)] if line else []}, config)
                while interrupts := state.get("__interrupt__"):
                    asked = interrupts[0].value
                    self.show(f"Plan for {asked['tool']}", asked["plan"])
                    answer = self._read(f"{printable(asked['question'])} [y/N] ", remember=False)
                    state = graph.invoke(Command(resume=answer or "no"), config)
        except KeyboardInterrupt:
            if self._terminated:
                raise
            self._abandon_turn(chat.conversation)
        if self._terminated:
            raise KeyboardInterrupt

    def _abandon_turn(self, conversation: Conversation) -> None:
        conversation.cancel_pending_call()
        if not conversation.transcript.awaits_user:
            conversation.transcript.end_turn("interrupted")
        self.note(
            "Interrupted. The conversation is saved, and any run that was under way is paused. Say "
            "what to change, or /resume it."
        )

    def _print(self, *lines: str) -> None:
        with self._output_lock:
            self._end_reply()
            print("".join(f"{line}\n" for line in lines), end="", flush=True)

    def _end_reply(self) -> None:
        if self._streamed:
            self._streamed = ""
            print()

    def _styled(self, text: str, style: str) -> str:
        plain = not self._interactive or os.environ.get("NO_COLOR") or os.name == "nt"
        return text if plain or os.environ.get("TERM") == "dumb" else f"{style}{text}{_RESET}"

    def _watch_signal(self, number: signal.Signals) -> None:
        """Record each signal, since a run pauses on an interrupt and does not raise it again."""
        if not callable(previous := signal.getsignal(number)):
            return

        def handler(received: int, frame: FrameType | None) -> None:
            self.interrupted = True
            self._terminated |= received == signal.SIGTERM
            previous(received, frame)

        signal.signal(number, handler)
        self._signal_handlers.callback(signal.signal, number, previous)


class _PipedInput:
    """Lines from a pipe or a file. Each is echoed, so that the output reads as a conversation."""

    def __init__(self) -> None:
        if hasattr(sys.stdin, "reconfigure"):
            sys.stdin.reconfigure(errors="replace")

    def read(self, prompt: str, *, remember: bool = True) -> str | None:
        """Return the next line that is not blank, or None at the end of the input."""
        print(prompt, end="", flush=True)
        line = None
        try:
            while sys.stdin and not line and (raw := sys.stdin.readline()):
                line = raw.lstrip("\ufeff").strip() or None
        finally:
            print(printable(redact_line(line or "")[:_MAX_ECHO_CHARS]), flush=True)
        return line


class _LineEditor:
    """Typed lines, with history and completion. Ctrl-C clears a line, or interrupts if empty."""

    def __init__(self, history: Iterable[str], commands: Iterable[str]) -> None:
        from prompt_toolkit import PromptSession
        from prompt_toolkit.completion import Completer, Completion
        from prompt_toolkit.filters import Condition
        from prompt_toolkit.history import InMemoryHistory
        from prompt_toolkit.key_binding import KeyBindings

        names, keys = sorted(commands), KeyBindings()
        has_text = Condition(lambda: bool(self._messages.default_buffer.text))
        keys.add("c-c", filter=has_text)(lambda event: event.current_buffer.reset())

        class CommandCompleter(Completer):
            def get_completions(self, document: Any, event: Any) -> Iterator[Completion]:
                typed = document.text_before_cursor
                yield from (Completion(n, -len(typed)) for n in names if n.startswith(typed))

        self._messages: PromptSession[str] = PromptSession(
            history=InMemoryHistory([printable(line) for line in history]),
            key_bindings=keys,
            completer=CommandCompleter(),
            complete_while_typing=False,
            reserve_space_for_menu=3,
        )
        self._answers: PromptSession[str] = PromptSession()

    def read(self, prompt: str, *, remember: bool = True) -> str | None:
        """Return the next line, or None at Ctrl-D. With `remember`, it enters the history."""
        session = self._messages if remember else self._answers
        try:
            return session.prompt(prompt, handle_sigint=False).strip()
        except EOFError:
            return None
