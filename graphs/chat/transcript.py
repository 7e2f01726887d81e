"""The transcript of a conversation, and the part of it that fits in the model's context.

The transcript is a journal, and is the chat's only state. Entries are appended, each at the next
position. A tool call's key is `<position>.<number>`, and its clearance to run and its result are
stored under that key. So after a kill the journal alone says what remains to be done.
"""

import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Literal

from simwright.agents.models.tool_calls import ToolCall
from simwright.agents.roles.chat import ChatMessage, ToolResult
from simwright.core.contract import CallContext, Json
from simwright.core.errors import InputError
from simwright.core.model_settings import ModelSettings
from simwright.core.redaction import redact
from simwright.core.seeds import derive_seed
from simwright.prompts.formatting import shortened
from simwright.runtime.folder import acquire_lock
from simwright.runtime.journal import Journal

CHAT_FORMAT = 1
FOLDER = ".simwright-chat"
# Text that is clipped to fewer characters than this no longer says what it was about.
_MIN_CLIP_CHARS = 120
# The characters that a message needs besides the text of its results, for its calls.
_CALL_CHARS = 200
_WORD_OR_NUMBER = re.compile(r"[A-Za-z_.-]+|[\d.eE-]+")

CallStatus = Literal["done", "refused", "declined", "stopped", "skipped"]


@dataclass(frozen=True)
class TranscriptEntry:
    """A line from the user, with the files that it `named`, or a reply from the model.

    An `imported` entry is context that came with a graph's input. The chat does not act on it.
    `unverified` holds the figures in a reply that have no source.
    """

    speaker: Literal["user", "model"]
    words: str
    calls: Sequence[ToolCall] = ()
    named: Sequence[str] = ()
    imported: bool = False
    unverified: Sequence[str] = ()


class Transcript:
    """The entries of one conversation, and the results of their tool calls."""

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self._header = journal.get("chat", "") or {"format": CHAT_FORMAT, "id": uuid.uuid4().hex}
        if self._header["format"] > CHAT_FORMAT:
            raise InputError(
                f"The conversation has format {self._header['format']}, and this Simwright reads "
                f"up to {CHAT_FORMAT}. Upgrade Simwright, or begin another with --new."
            )
        journal.put("chat", "", self._header)
        self.entries = [
            TranscriptEntry(
                stored["speaker"],
                stored["words"],
                [ToolCall(**call) for call in stored["calls"]],
                stored["named"],
                stored.get("imported", False),
                stored.get("unverified", ()),
            )
            for _, stored in journal.each("entry")
        ]
        self._results = journal.all("result")

    @property
    def id(self) -> str:
        """A name that no other conversation has."""
        return str(self._header["id"])

    @property
    def heard(self) -> dict[str, Json]:
        """The fingerprints of the graph's input messages that have been dealt with, in order."""
        return self.journal.all("heard")

    def mark_heard(self, fingerprint: str, *, from_user: bool) -> None:
        """Record that an input message has been dealt with."""
        self.journal.put("heard", fingerprint, {"from_user": from_user})

    @property
    def model(self) -> Json | None:
        """The settings of the model that the conversation last used."""
        return self.journal.get("setting", "model")

    def save_model(self, settings: ModelSettings) -> None:
        """Store the model's settings for a restart. They do not contain its API key."""
        self.journal.put("setting", "model", settings.model_dump(exclude_defaults=True))

    @property
    def turn_start(self) -> int:
        """The position of the user's last line."""
        positions = reversed(range(len(self.entries)))
        return next((p for p in positions if self.entries[p].speaker == "user"), 0)

    @property
    def pending_call(self) -> tuple[str, ToolCall] | None:
        """The key and the call of the next tool call that has no result."""
        last = len(self.entries) - 1
        for number, call in enumerate(self.entries[last].calls if self.entries else ()):
            if (key := f"{last}.{number}") not in self._results:
                return key, call
        return None

    @property
    def awaits_user(self) -> bool:
        """Whether the turn is over, so that the user speaks next."""
        if not self.entries or self.entries[-1].imported:
            return True
        if self.pending_call:
            return False
        last = self.message(position := len(self.entries) - 1)
        if (last.speaker == "user") == bool(last.tool_results):
            return True  # A slash command that has run, or a reply with no calls.
        halted = any(result.status in ("declined", "stopped") for result in last.tool_results)
        return halted or self.journal.get("ending", str(position)) is not None

    @property
    def declined_simulators(self) -> set[str]:
        """The simulators that the user was asked about and did not approve."""
        declined = (r["data"] for r in self._results.values() if r["status"] == "declined")
        return {data["simulator"] for data in declined if data.get("simulator")}

    def add(self, entry: TranscriptEntry) -> None:
        """Append an entry."""
        self.journal.put("entry", str(len(self.entries)), asdict(entry))
        self.entries.append(entry)

    def end_turn(self, reason: str) -> None:
        """End the turn although the model has not given its final reply."""
        self.journal.put("ending", str(len(self.entries) - 1), {"reason": reason})

    @property
    def question(self) -> Json | None:
        """The approval that the pending call waits for, if the user is to be asked."""
        pending = self.pending_call
        if pending is None or self.is_cleared(pending[0]):
            return None
        return self.journal.get("question", pending[0]) or None

    def set_question(self, key: str, question: Json | None) -> None:
        """Store the approval that a call waits for, or with None have it planned again."""
        self.journal.put("question", key, question or {})

    def result(self, key: str) -> Json | None:
        """Return the `status`, `text` and `data` of a call, if it has ended."""
        return self._results.get(key)

    def clear_to_run(self, key: str, by: str) -> None:
        """Record that a call may run, and on whose authority. It is not asked about again."""
        self.journal.put("clearance", key, {"by": by})

    def is_cleared(self, key: str) -> bool:
        """Return whether the call has been cleared to run."""
        return self.journal.get("clearance", key) is not None

    def add_result(
        self, key: str, status: CallStatus, text: str = "", data: Json | None = None
    ) -> None:
        """Store a call's result. Unless it is done, the later calls of its entry are skipped."""
        position, number = map(int, key.split("."))
        results: dict[str, Json] = {key: {"status": status, "text": text, "data": data or {}}}
        if status != "done":
            for later in range(number + 1, len(self.entries[position].calls)):
                results[f"{position}.{later}"] = {"status": "skipped", "text": "", "data": {}}
        with self.journal.transaction():
            for call_key, result in results.items():
                self.journal.put("result", call_key, result)
        self._results |= results

    def message(self, position: int) -> ChatMessage:
        """Return an entry as a message, with those of its calls that have results."""
        entry = self.entries[position]
        tool_results = [
            ToolResult(call, result["status"], result["text"])
            for number, call in enumerate(entry.calls)
            if (result := self._results.get(f"{position}.{number}"))
        ]
        return ChatMessage(entry.speaker, entry.words, tool_results)

    def messages(self, start: int = 0) -> list[ChatMessage]:
        """Return the messages from position `start` on."""
        return [self.message(position) for position in range(start, len(self.entries))]

    def call_id(self, key: str) -> str:
        """Return the id under which the tools run a call. It is unique across conversations."""
        return f"chat-{self.id}-{key}"

    def context(self, step: str) -> CallContext:
        """Return the journal key and seed of a model call that is made for the next entry."""
        key = f"{len(self.entries)}/{step}"
        return CallContext(key, derive_seed(0, key))


@dataclass(frozen=True)
class ContextWindow:
    """What the model is shown, in about `limit` characters: a summary, then the latest messages.

    Old results are clipped before anything is summarised, since clipping needs no model call. A
    message holds its calls with their results, so they are never separated. The user's last line
    is always shown.
    """

    transcript: Transcript
    limit: int

    @property
    def summary(self) -> tuple[int, str]:
        """The position up to which messages are summarised, and the summary's text."""
        stored = self.transcript.journal.get("summary", "") or {"end": 0, "text": ""}
        return stored["end"], stored["text"]

    def save_summary(self, end: int, text: str) -> None:
        """Store `text` as the summary of all messages before position `end`."""
        self.transcript.journal.put("summary", "", {"end": end, "text": text})

    def messages(self) -> list[ChatMessage]:
        """Return the clipped messages after the summary, led by the line that they answer."""
        start, entries = self.summary[0], self.transcript.entries
        asked = [p for p, entry in enumerate(entries[: start + 1]) if entry.speaker == "user"]
        request = [self.clipped(position) for position in asked[-1:] if position < start]
        return request + self._clipped_from(start)

    def next_summary_end(self) -> int | None:
        """Return the position up to which to summarise, or None if all fits or nothing can go."""
        start, summary = self.summary
        if len(summary) + sum(message.size for message in self.messages()) <= self.limit:
            return None
        # Cut down to half of the limit, so that a summary is not needed at every step.
        sizes = [message.size for message in self._clipped_from(start)]
        fitting = (n for n in range(len(sizes)) if sum(sizes[n:]) <= self.limit // 2)
        end, turn_start = start + next(fitting, len(sizes) - 1), self.transcript.turn_start
        # Some endpoints require the first message to be the user's.
        while end < turn_start and self.transcript.entries[end].speaker != "user":
            end += 1
        return end if any(position != turn_start for position in range(start, end)) else None

    def clipped(self, position: int) -> ChatMessage:
        """Return one message, shortened. Older messages keep less of their results.

        The newest results are what the model is about to explain, so they get all the room that
        the user's line leaves.
        """
        message, turn_start = self.transcript.message(position), self.transcript.turn_start
        # The last three messages include the result that the user's new line may be about.
        recent = position >= min(turn_start, len(self.transcript.entries) - 3)
        results_chars = self.limit // (3 if recent else 16)
        if position == len(self.transcript.entries) - 1:
            taken = len(self.transcript.entries[turn_start].words) + len(message.words)
            taken += len(self.summary[1]) + _CALL_CHARS * len(message.tool_results)
            results_chars = max(results_chars, self.limit - taken)
        lengths = [len(result.text) for result in message.tool_results]
        chars = max(_MIN_CLIP_CHARS, _longest_that_fits(lengths, results_chars))
        tool_results = [replace(r, text=shortened(r.text, chars)) for r in message.tool_results]
        text_chars = max(_MIN_CLIP_CHARS, self.limit if position == turn_start else self.limit // 4)
        return ChatMessage(message.speaker, shortened(message.words, text_chars), tool_results)

    def _clipped_from(self, start: int) -> list[ChatMessage]:
        return [self.clipped(position) for position in range(start, len(self.transcript.entries))]


def _longest_that_fits(lengths: list[int], room: int) -> int:
    """Return the length to which texts must be cut to fit together. Short ones leave room."""
    for count, length in zip(range(len(lengths), 0, -1), sorted(lengths), strict=True):
        if length * count > room:
            return room // count
        room -= length
    return max(lengths, default=0)


def redact_line(line: str) -> str:
    """Hide API keys in a line of the user's, unless the key is an ordinary word or number."""
    ordinary = [word for word in re.findall(r"[\w.-]+", line) if _WORD_OR_NUMBER.fullmatch(word)]
    return redact(line, vocabulary=" ".join(ordinary)).encode(errors="replace").decode()


@contextmanager
def open_thread_transcript(workspace: Path, name: str) -> Iterator[Transcript]:
    """Lock and open one of the chat graph's conversations, which is created if it is new."""
    path = workspace / FOLDER / "threads" / f"{name}.sqlite"
    busy = "This thread is still working on an earlier message. Wait for it, or use another."
    with _locked(workspace, path.with_suffix(".lock"), busy):
        if not path.exists():
            _create_journal(path, path)
        with Journal(path) as journal:
            yield Transcript(journal)


@contextmanager
def open_transcript(workspace: Path, *, new: bool) -> Iterator[Transcript]:
    """Lock and open the workspace's latest conversation, or a `new` one with the same model."""
    folder = workspace / FOLDER
    busy = f"{workspace} is in use by another chat. End that one, or give another --workspace."
    with _locked(workspace, folder / ".lock", busy), ExitStack() as stack:
        numbers = [int(path.stem) for path in folder.glob("*.sqlite") if path.stem.isdecimal()]
        path = folder / f"{max(numbers, default=0)}.sqlite"
        if new or not numbers:
            previous, path = path, folder / f"{max(numbers, default=0) + 1}.sqlite"
            _create_journal(path, previous)
        try:
            journal = stack.enter_context(Journal(path))
        except InputError as error:
            raise InputError(f"{error} To begin another conversation, add --new.") from None
        yield Transcript(journal)


@contextmanager
def _locked(workspace: Path, path: Path, busy: str) -> Iterator[None]:
    """Hold the lock at `path`. If another chat has it, raise InputError with the text `busy`."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = acquire_lock(path)
    except TimeoutError:
        raise InputError(busy) from None
    except OSError as error:
        raise InputError(f"{workspace} cannot be a workspace: {error.strerror}.") from None
    with lock:
        yield


def _create_journal(path: Path, previous: Path) -> None:
    """Create a journal with the model of the `previous` one. A kill leaves no partial file."""
    draft = path.with_suffix(".draft")
    for stale in path.parent.glob(f"{draft.name}*"):
        stale.unlink()
    try:
        with Journal(previous, write=False) as journal:
            model = journal.get("setting", "model")
    except InputError:
        model = None
    with Journal(draft, create=True) as journal:
        if model:
            journal.put("setting", "model", model)
    draft.rename(path)
