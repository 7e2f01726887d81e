"""Translates between LangChain's messages and a conversation's transcript.

A message that the chat writes has an id that is made from its place in the transcript. A node that
runs again after a kill therefore writes the same messages, and none appears twice.
"""

import contextlib
import contextvars
import hashlib
import json
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.messages import (
    AIMessage,
    AIMessageChunk,
    AnyMessage,
    HumanMessage,
    ToolMessage,
)
from langchain_core.runnables.config import RunnableConfig, merge_configs, var_child_runnable_config
from langgraph.constants import TAG_NOSTREAM
from langgraph.graph.message import push_message

from simwright.agents.models.tool_calls import ToolCall, displayable_text
from simwright.core.contract import Json
from simwright.core.redaction import redact
from simwright.graphs.chat.commands import is_command
from simwright.graphs.chat.figures import unverified_warning
from simwright.graphs.chat.transcript import Transcript, TranscriptEntry, redact_line
from simwright.graphs.public import stream_progress
from simwright.runtime.progress import Progress

# The `name` of the messages that come from the program, and not from a language model.
PROGRAM = "simwright"
# The id of a line that was given as the answer to an interrupt starts with this.
_ANSWER_PREFIX = f"{PROGRAM}-answer-"


def digest(*parts: object) -> str:
    """Return a short name for some JSON values, which is safe as a file's name."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:24]


def fingerprint(message: AnyMessage) -> str:
    """Return what identifies a message. One that is edited counts as another."""
    return digest(message.id, redact_line(message.text))


def user_messages(messages: Sequence[AnyMessage]) -> list[HumanMessage]:
    """Return the messages that the user sent as the graph's input."""
    return [
        message
        for message in messages
        if isinstance(message, HumanMessage) and not str(message.id).startswith(_ANSWER_PREFIX)
    ]


def add_history(transcript: Transcript, messages: Sequence[AnyMessage]) -> None:
    """Add those of the messages that the chat has not seen, as context. None is acted on.

    They are the earlier messages of a caller that keeps the history itself, or those of the other
    agents in a larger graph. System messages are left out, since the chat has its own.
    """
    heard = transcript.heard
    results = {m.tool_call_id: m for m in messages if isinstance(m, ToolMessage)}
    for message in messages:
        is_own = transcript.id in str(message.id)
        if is_own or not isinstance(message, HumanMessage | AIMessage):
            continue
        if (mark := fingerprint(message)) in heard:
            continue
        words = redact_line(message.text)
        with transcript.journal.transaction():
            is_input = bool(user_messages([message]))
            transcript.mark_heard(mark, from_user=is_input)
            if isinstance(message, HumanMessage):
                if words and not is_command(words):
                    transcript.add(TranscriptEntry("user", words, imported=True))
                continue
            calls = [
                ToolCall(call["name"], json.loads(redact(json.dumps(call["args"]))), call["id"])
                for call in message.tool_calls
                if call["id"] and call["id"] in results
            ]
            if words or calls:
                position = len(transcript.entries)
                transcript.add(TranscriptEntry("model", words, calls, imported=True))
                for number, call in enumerate(calls):
                    text = redact_line(results[call.id].text)
                    transcript.add_result(f"{position}.{number}", "done", text)


def without_streaming() -> contextlib.AbstractContextManager[None]:
    """Keep the model calls of a node out of LangGraph's `messages` stream.

    There a reply would appear twice: as the model's tokens, and as the node's message. So would a
    summary, or the JSON of a tool call, which are not meant for the user at all.
    """
    return _with_config({"tags": [TAG_NOSTREAM]})


def forwarding_tokens(show: Callable[[str], None]) -> contextlib.AbstractContextManager[None]:
    """Call `show` with the text so far whenever a LangChain model streams a part of its reply."""
    return _with_config({"callbacks": [_TokenHandler(show)]})


@contextlib.contextmanager
def _with_config(addition: RunnableConfig) -> Iterator[None]:
    token = var_child_runnable_config.set(merge_configs(var_child_runnable_config.get(), addition))
    try:
        yield
    finally:
        var_child_runnable_config.reset(token)


class _TokenHandler(BaseCallbackHandler):
    """Joins the tokens of each model call, and passes on the part that is for the user."""

    run_inline = True

    def __init__(self, show: Callable[[str], None]) -> None:
        self._show, self._texts = show, defaultdict[object, str](str)

    def on_llm_new_token(self, token: Any, **details: Any) -> None:
        chunk, call = details.get("chunk"), details["run_id"]
        self._texts[call] += chunk.text if chunk else str(token)
        self._show(displayable_text(self._texts[call]))


class MessageFrontend:
    """A `Frontend` for one node of the chat graph, which collects messages for its state.

    The model's replies and the tools' results are read from the transcript, from position `start`
    on. Those that are among the state's messages, `known`, are not sent again.
    """

    interrupted = False

    def __init__(self, transcript: Transcript, known: Sequence[AnyMessage], start: int) -> None:
        self._transcript, self._start = transcript, start
        self._sent = {message.id for message in known}
        self._messages: list[AnyMessage] = []
        self._streamed = ""
        # A reply streams on another thread, which must still find the graph's stream.
        self._context = contextvars.copy_context()

    def how_to_set(self, setting: str) -> str:
        """Return how to pass the setting to `chat_graph`."""
        if setting == "model":
            return "give chat_graph a LangChain chat model as `model`"
        return f"give chat_graph's model {setting} = N, and then send /retry"

    def stream_reply(self, text: str) -> None:
        """Stream the part of the reply that is new, under the id that the whole will have."""
        self._stream(text, len(self._transcript.entries))

    def finish_reply(self, text: str, unverified: Sequence[str]) -> None:
        """Stream the rest of a reply. LangGraph streams the whole only if no part has been."""
        if self._streamed:
            self._stream(_flagged(text, unverified), len(self._transcript.entries) - 1)

    def show_result(self, tool: str, status: str, text: str) -> None:
        """Do nothing, since results are read from the transcript."""

    def show(self, title: str, text: str) -> None:
        """Add a message from the program."""
        self.note(f"{title}\n{text}")

    def note(self, text: str) -> None:
        """Add a message from the program."""
        self._add(AIMessage(text, name=PROGRAM, id=self._id(uuid.uuid4().hex)))

    def echo(self, line: str) -> None:
        """Add the line as a message from the user."""
        self._add(HumanMessage(line, id=_ANSWER_PREFIX + self._id(uuid.uuid4().hex)))

    def progress(self) -> contextlib.AbstractContextManager[Progress]:
        """Return the graph's custom stream."""
        return contextlib.nullcontext(stream_progress())

    def new_messages(self) -> list[AnyMessage]:
        """Return the messages that the state lacks, in the order in which they came about."""
        for position in range(self._start, len(self._transcript.entries)):
            for message in self._messages_at(position):
                if message.id not in self._sent:
                    self._sent.add(message.id)
                    self._messages.append(message)
        return self._messages

    def _add(self, message: AnyMessage) -> None:
        self.new_messages().append(message)

    def _id(self, place: object) -> str:
        return f"{PROGRAM}-{self._transcript.id}-{place}"

    def _stream(self, text: str, position: int) -> None:
        if text.startswith(self._streamed) and (new := text[len(self._streamed) :]):
            self._streamed = text
            chunk = AIMessageChunk(content=new, id=self._id(position))
            self._context.copy().run(push_message, chunk, state_key=None)

    def _messages_at(self, position: int) -> Iterator[AnyMessage]:
        """Yield an entry's messages.

        A call appears only together with its result. The state then never holds a call without
        its result, which providers refuse, even if the user writes while an approval waits.
        """
        entry = self._transcript.entries[position]
        if entry.imported:
            return
        if entry.speaker == "model" and entry.words:
            yield AIMessage(_flagged(entry.words, entry.unverified), id=self._id(position))
        for number, call in enumerate(entry.calls):
            result = self._transcript.result(key := f"{position}.{number}")
            if result is None or result["status"] == "skipped":
                continue
            text, status = _result_text(call, result), result["status"]
            if entry.speaker == "user":
                details = {"tool": call.name, "status": status, "data": result["data"]}
                if status != "declined":
                    yield AIMessage(text, name=PROGRAM, id=self._id(key), response_metadata=details)
                continue
            requested = {"name": call.name, "args": call.arguments or {}, "id": call.id}
            yield AIMessage("", tool_calls=[requested], id=self._id(f"{key}-call"))
            yield ToolMessage(
                text,
                tool_call_id=call.id,
                name=call.name,
                artifact=result["data"],
                status="success" if status == "done" else "error",
                id=self._id(key),
            )


def _flagged(reply: str, unverified: Sequence[str]) -> str:
    """Return a reply with any warning about its figures, so that it is the turn's last message."""
    return f"{reply}\n\n({unverified_warning(unverified)})" if unverified else reply


def _result_text(call: ToolCall, result: Json) -> str:
    if result["status"] == "done":
        return str(result["text"])
    return f"{call.name} was {result['status']}. {result['text']}".strip()
