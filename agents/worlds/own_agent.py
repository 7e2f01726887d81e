"""Runs the user's own agent for one move, and journals the model and tool calls that it makes.

A LangChain callback admits each call under the run's caps and records it. The agent runs inside a
graph whose checkpoints go to the journal, so after a kill or a pause any graph that it invokes goes
on from its last finished step, and the calls of earlier steps are not paid for again.
"""

import base64
import itertools
import json
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypedDict
from uuid import UUID

from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.outputs import LLMResult
from langchain_core.runnables.config import ensure_config, merge_configs, var_child_runnable_config
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.errors import GraphBubbleUp
from langgraph.graph import START, StateGraph

from simwright.agents.models.call_meter import CallMeter
from simwright.agents.models.client import UnusableReply
from simwright.agents.models.structured_output import MAX_REPLY_CHARS
from simwright.agents.models.tokens import CHARS_PER_TOKEN, read_usage
from simwright.agents.worlds.tool_use import as_journalled, tool_error, tool_result
from simwright.core.contract import Json, Records
from simwright.core.errors import RunPaused
from simwright.core.redaction import redact
from simwright.core.usage import MODEL_CALL, TOOL_CALL
from simwright.core.wording import counted

# The journal's name for the checkpoints of a move that is under way.
_CHECKPOINTS = "agent checkpoints"
_COORDINATES = ("thread_id", "checkpoint_ns", "checkpoint_id")


class _Stop(BaseException):
    """Carries an error out of the agent, past any handler or retry that it has for its calls."""


class CallRecorder(BaseCallbackHandler):
    """Admits and journals the calls of one move. It goes on from any that the journal holds."""

    raise_error = run_inline = True

    def __init__(self, meter: CallMeter, key: str, role: str, max_tool_calls: int) -> None:
        self._meter, self._key, self._role, self._limit = meter, key, role, max_tool_calls
        self._lock = threading.Lock()
        self._model_calls = len(self._stored(MODEL_CALL))
        self._tool_calls = self._stored(TOOL_CALL)
        self._asked_for = {_identity(call) for call in self._tool_calls}
        self._started: set[tuple[int, str, int]] = set()
        self._under_way: dict[UUID, Json] = {}
        self._tool_errors: list[BaseException] = []

    @property
    def has_calls(self) -> bool:
        """Whether any call of this move has ended."""
        return bool(self._model_calls or self._tool_calls)

    @property
    def tool_calls(self) -> list[Json]:
        """The move's calls of tools, in an order that threads and resumes do not change."""
        latest = {_identity(call): call for call in self._tool_calls}
        return [latest[identity] for identity in sorted(latest)]

    @property
    def tool_calls_left(self) -> int:
        """How many more calls of tools the move may make."""
        return max(self._limit - len(self._asked_for), 0)

    def came_from_tool(self, error: BaseException) -> bool:
        """Return whether one of the agent's tools raised this error."""
        return any(error is raised for raised in self._tool_errors)

    def on_chat_model_start(
        self, serialized: Any, messages: list[list[Any]], *, run_id: UUID, **details: Any
    ) -> None:
        """Admit a call of a chat model."""
        listed = [{"role": each.type, "content": each.text} for each in messages[0]]
        self.on_llm_start(serialized, [json.dumps(listed)], run_id=run_id, **details)

    def on_llm_start(
        self, serialized: Any, prompts: list[str], *, run_id: UUID, **details: Any
    ) -> None:
        """Admit a call of a model."""
        name = (details.get("metadata") or {}).get("ls_model_name") or (serialized or {}).get(
            "name"
        )
        self._admit(len(prompts[0]) // CHARS_PER_TOKEN)
        call = {"model": str(name or "model"), "prompt": prompts[0]}
        self._under_way[run_id] = call | {"started": time.monotonic()}

    def on_llm_end(self, response: LLMResult, *, run_id: UUID, **_: Any) -> None:
        """Journal a model's reply and its tokens."""
        reply = response.generations[0][0]
        message = getattr(reply, "message", None)
        tokens = read_usage(getattr(message, "usage_metadata", None) or {})
        requested = [
            {
                "id": each["id"],
                "name": each["name"],
                "arguments": json.dumps(each["args"], default=str),
            }
            for each in getattr(message, "tool_calls", ())
        ]
        call = self._ended(run_id) | {
            "reply": reply.text[:MAX_REPLY_CHARS],
            "tool_calls": requested,
        }
        call |= {"input_tokens": tokens.input, "output_tokens": tokens.output, "fault": None}
        with self._lock, _stopping_at_pause():
            self._meter.record_model_call(self._key_of(self._model_calls), as_journalled(call))
            self._model_calls += 1

    def on_tool_start(
        self, serialized: Any, input_str: str, *, run_id: UUID, **details: Any
    ) -> None:
        """Admit a call of a tool, unless the move has had its share."""
        arguments = details.get("inputs")
        call = as_journalled(
            {"tool": serialized["name"], "arguments": input_str if arguments is None else arguments}
        )
        with self._lock:
            # A step that a kill cut short asks for the same calls again, under the same ids.
            call |= {"id": details.get("tool_call_id"), "after": self._model_calls}
            call["repeat"] = 0
            while _identity(call) in self._started:
                call["repeat"] += 1
            self._started.add(_identity(call))
            self._asked_for.add(_identity(call))
            if len(self._asked_for) > self._limit:
                limit = counted(self._limit, "tool call")
                raise _Stop(UnusableReply(f"it gave no answer within its {limit}."))
        self._admit(None)
        self._under_way[run_id] = call | {"started": time.monotonic()}

    def on_tool_end(self, output: Any, *, run_id: UUID, **_: Any) -> None:
        """Journal a tool's result, or the error that it has handled itself."""
        if getattr(output, "type", None) != "tool":
            self._record_tool(run_id, tool_result(output))
        elif output.status == "error":
            self._record_tool(run_id, {"error": redact(output.text)})
        else:
            self._record_tool(run_id, tool_result(output.content))

    def on_tool_error(self, error: BaseException, *, run_id: UUID, **_: Any) -> None:
        """Journal a tool's error. An interrupt is not one, and leaves the call to be made again."""
        if isinstance(error, Exception) and not isinstance(error, GraphBubbleUp):
            self._tool_errors.append(error)
            self._record_tool(run_id, tool_error(error))

    def _record_tool(self, run_id: UUID, outcome: Json) -> None:
        call = self._ended(run_id) | outcome
        with self._lock, _stopping_at_pause():
            self._meter.record_tool_call(self._key_of(len(self._tool_calls)), call)
            self._tool_calls.append(call)

    def _admit(self, input_tokens: int | None) -> None:
        with _stopping_at_pause():
            self._meter.admit(self._key, input_tokens)

    def _ended(self, run_id: UUID) -> Json:
        call = self._under_way.pop(run_id)
        seconds = time.monotonic() - call.pop("started")
        return {"role": self._role, **call, "seconds": seconds}

    def _key_of(self, number: int) -> str:
        return f"{self._key}/own/{number}"

    def _stored(self, kind: str) -> list[Json]:
        records = (self._meter.records.get(kind, self._key_of(n)) for n in itertools.count())
        return [record for record in itertools.takewhile(bool, records) if record]


def _identity(call: Json) -> tuple[int, str, int]:
    """Return what tells a tool's call from the others, beginning with the model calls before it."""
    return call["after"], json.dumps([call["tool"], call["arguments"], call["id"]]), call["repeat"]


@contextmanager
def _stopping_at_pause() -> Iterator[None]:
    try:
        yield
    except RunPaused as pause:
        raise _Stop(pause) from None


def recorded(call: Callable[[], Any], recorder: CallRecorder) -> Any:
    """Return what the agent's `call` returns.

    Raise `RunPaused` at a cap of the run, and `UnusableReply` at the move's cap on tools.
    """
    with _under_config(merge_configs(ensure_config(), {"callbacks": [recorder]})):
        try:
            return call()
        except _Stop as stop:
            raise stop.args[0] from None


def resumable(
    call: Callable[[], Any], recorder: CallRecorder, records: Records, key: str, store: Any
) -> Any:
    """Return what `call` returns, with the checkpoints of the graphs in it kept under `key`.

    They stay in the journal until `forget_checkpoints`. `store` is the agent's own, if it has one.
    """
    saver, inherited, returned = _JournalSaver(records, key, recorder), ensure_config(), []

    def move(state: _NoState) -> None:
        returned.append(call())
        # The reply is not in this graph's state, so a resume must not find its node finished.
        saver.is_saving = False

    graph: Any = StateGraph(_NoState).add_node(move).add_edge(START, "move")
    # The agent keeps what the user has configured, but not the limits of Simwright's own graphs.
    config: Any = {name: inherited.get(name) for name in ("callbacks", "tags", "metadata")}
    own = inherited.get("configurable", {}).items()
    config["configurable"] = {k: v for k, v in own if not k.startswith(("__", "checkpoint_"))}
    config["configurable"]["thread_id"] = key
    with _under_config(None):
        graph.compile(saver, store=store).invoke(
            None if saver.is_restored else {}, config, durability="sync"
        )
    return returned[0]


def forget_checkpoints(records: Records, key: str) -> None:
    """Empty the record of checkpoints, once the journal has what they led to."""
    if records.get(_CHECKPOINTS, key):
        records.put(_CHECKPOINTS, key, {})


@contextmanager
def _under_config(config: Any) -> Iterator[None]:
    token = var_child_runnable_config.set(config)
    try:
        yield
    finally:
        var_child_runnable_config.reset(token)


class _NoState(TypedDict):
    """The agent's request and reply pass outside the state, so neither is ever serialised."""


class _JournalSaver(InMemorySaver):
    """A checkpointer that journals the list of what it was told, and restores itself from that.

    Nothing is written before the first call has ended, since there is nothing to lose. A state that
    cannot be serialised, or that holds a key, ends the saving and leaves the agent to go on.
    """

    def __init__(self, records: Records, key: str, recorder: CallRecorder) -> None:
        super().__init__()
        self._records, self._key, self._recorder = records, key, recorder
        self._lock, self.is_saving = threading.Lock(), True
        self._log: list[list[str]] = (records.get(_CHECKPOINTS, key) or {}).get("log", [])
        self.is_restored = bool(self._log)
        for method, form, data in self._log:
            self._apply(method, self.serde.loads_typed((form, base64.b64decode(data))))

    def put(self, config: Any, checkpoint: Any, metadata: Any, new_versions: Any) -> Any:
        place = _coordinates(config)
        self._save("put", [place, checkpoint, metadata, new_versions])
        return {"configurable": place["configurable"] | {"checkpoint_id": checkpoint["id"]}}

    def put_writes(self, config: Any, writes: Any, task_id: str, task_path: str = "") -> None:
        self._save("put_writes", [_coordinates(config), [*writes], task_id, task_path])

    def _apply(self, method: str, arguments: list[Any]) -> None:
        (super().put if method == "put" else super().put_writes)(*arguments)

    def _save(self, method: str, arguments: list[Any]) -> None:
        with self._lock:
            if not self.is_saving:
                return
            try:
                form, data = self.serde.dumps_typed(arguments)
            except TypeError:
                self.is_saving = False
                return
            text = data.decode("latin-1")
            if redact(text, vocabulary=text) != text:
                self.is_saving = False
                return
            self._apply(method, arguments)
            self._log.append([method, form, base64.b64encode(data).decode()])
            if self._recorder.has_calls:
                self._records.put(_CHECKPOINTS, self._key, {"log": self._log})


def _coordinates(config: Any) -> Json:
    """Return only the part of a config that says where a checkpoint belongs."""
    given = config["configurable"]
    return {"configurable": {name: given[name] for name in _COORDINATES if name in given}}
