"""What every graph that a user holds has beyond a plain `CompiledStateGraph`.

- It refuses an input key that it does not know, where LangGraph would drop it in silence.
- It is traced only if the caller passes a `config` or calls from a graph of their own.
- Each call has an `Invocation`, which keeps what a state cannot hold: workers, a journal and its
  lock. They are released when the call ends, is cancelled or is abandoned.

Importing this module imports LangGraph.
"""

import asyncio
import signal
import threading
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import Context, copy_context
from dataclasses import is_dataclass
from functools import partial
from types import FrameType
from typing import Any, TypeVar, cast

from langchain_core.runnables import Runnable, RunnableConfig
from langchain_core.runnables.config import var_child_runnable_config
from langchain_core.tools import BaseTool
from langgraph.checkpoint.base import BaseCheckpointSaver
from langgraph.config import get_config, get_stream_writer
from langgraph.graph import StateGraph
from langgraph.graph.state import CompiledStateGraph
from langgraph.types import Command
from pydantic import BaseModel

from simwright.agents.models.tracing import tracing_rule
from simwright.core.advice import reword_advice
from simwright.core.cancellation import STOP_SIGNAL, raise_if_cancelled
from simwright.core.contract import Json
from simwright.core.errors import InputError, RunPaused, closest
from simwright.runtime.progress import EventProgress, Progress

Value = TypeVar("Value")

# Keys of a config's `configurable`. LangGraph keeps those that begin with "__" out of checkpoints.
_INVOCATION = "__simwright_invocation"
_PARENT_STATE, _CHECKPOINTER = "__pregel_read", "__pregel_checkpointer"
# A graph's budget bounds its steps, and a descent takes thousands. A parent's limit is for its own.
_RECURSION_LIMIT = 10**9
# Work gets no further ahead of a stream's reader than this many seconds, which no person notices.
_MAX_LEAD_SECONDS = 0.02
_POLL_SECONDS = 0.2
# In these modes LangGraph runs each node on a thread, so Ctrl-C reaches only the reader.
_THREADED_MODES = {"custom", "messages", "tools"}

_END = object()


class _EventOutlet:
    """Writes events to a custom stream, and keeps the work from running ahead of its reader.

    Waking the reader costs as much as a replication of a very fast simulator. So events that follow
    closely on the last write are held back, for `_MAX_LEAD_SECONDS` at most, and written together.
    """

    def __init__(self, stop: threading.Event) -> None:
        self.write: Callable[[Json], None] = lambda event: None
        self._stop, self._lock = stop, threading.Lock()
        self._held: deque[Json] = deque()
        # The event that the work waits for the reader to finish with, and when it last waited.
        self._awaited: Json | None = None
        self._read, self._waited_at = threading.Event(), 0.0

    def send(self, event: Json) -> None:
        """Hold the event back, or else write it and wait until it has been read."""
        if time.monotonic() - self._waited_at < _MAX_LEAD_SECONDS:
            self._held.append(event)
            return
        self._read.clear()
        self._awaited = event
        self._held.append(event)
        self.flush()
        while not (self._stop.is_set() or self._read.wait(_POLL_SECONDS)):
            # Python waits for this thread before it closes a stream that was left unfinished.
            if getattr(threading, "_SHUTTING_DOWN", False):
                self._stop.set()
        self._awaited, self._waited_at = None, time.monotonic()

    def flush(self) -> None:
        """Write the events that were held back."""
        with self._lock:
            while self._held:
                self.write(self._held.popleft())

    def delivered(self, chunk: Any) -> None:
        """Take note that the reader has finished with a chunk, in any of the stream's formats."""
        if (awaited := self._awaited) is not None:
            data = chunk[-1] if isinstance(chunk, tuple) else chunk
            if data is awaited or (isinstance(data, dict) and data.get("data") is awaited):
                self._read.set()

    def release(self) -> None:
        """Let the work go on, since the reader has left."""
        self._read.set()


class Invocation:
    """One call of a graph. Its blocking nodes all run on one thread and in one context.

    One thread matters because file locks, event loops and many simulators belong to the thread that
    made them. It is the caller's own where possible, since only the main thread receives Ctrl-C.

    Attributes:
        resources: What must be released when the call ends.
        kept: Whatever the graph's nodes keep between them.
        lock: For nodes that run at the same time, and share `kept`.
        is_nested: Whether the call comes from a node of another graph.
    """

    def __init__(self, modes: set[str], nested: bool, blocks: bool, owns_process: bool) -> None:
        self.resources, self.lock = ExitStack(), threading.Lock()
        self.kept: Any = None
        self._has_reader, self.is_nested = "custom" in modes, nested
        self._poll_seconds = _MAX_LEAD_SECONDS if self._has_reader else _POLL_SECONDS
        self._caller = threading.current_thread() if blocks else None
        self._owns_process = owns_process or self._caller is threading.main_thread()
        self._stop = threading.Event()
        self.outlet = _EventOutlet(self._stop)
        self._thread: ThreadPoolExecutor | None = None
        self._context: Context | None = None

    @staticmethod
    def current() -> "Invocation":
        """Return the invocation that the running node belongs to."""
        return cast(Invocation, get_config()["configurable"][_INVOCATION])

    def run(self, function: Callable[[], Value]) -> Value:
        """Run a node's work, and wait for it."""
        work = self._in_context(function)
        if self._thread is None:
            return work()
        future = self._thread.submit(work)
        try:
            while not wait([future], self._poll_seconds).done:
                self.outlet.flush()
        except KeyboardInterrupt:
            self.stop()
            raise
        return future.result()

    async def arun(self, function: Callable[[], Value]) -> Value:
        """Run a node's work without blocking the event loop."""
        work = self._in_context(function)
        assert self._thread, "an async call has no thread of the caller's to use"
        future = asyncio.wrap_future(self._thread.submit(work))
        try:
            while not (await asyncio.wait([future], timeout=self._poll_seconds))[0]:
                self.outlet.flush()
        finally:
            future.cancel()
        return future.result()

    def progress(self) -> Progress:
        """Return a `Progress` that writes to the custom stream, and notices a cancellation."""
        if self._has_reader:
            return _StreamProgress(self.outlet.send)
        if self.is_nested:
            # A parent may be streaming, but its reader cannot be seen from here.
            return _StreamProgress(lambda event: self.outlet.write(event))
        return _CancellableProgress()

    def stop(self) -> None:
        """Tell the work to stop as soon as nothing paid for would be lost."""
        self._stop.set()
        self.outlet.release()

    def close(self, error: BaseException | None) -> "Future[None] | None":
        """Release the resources. If that has to wait for the work to stop, return its future."""

        def release() -> None:
            self.resources.__exit__(type(error) if error else None, error, None)

        context = self._context or copy_context()
        if self._thread is None:
            context.run(release)
            return None
        try:
            return self._thread.submit(lambda: context.run(release))
        except RuntimeError:
            return None  # Python is exiting, which releases everything.
        finally:
            self._thread.shutdown(wait=False)

    def _in_context(self, function: Callable[[], Value]) -> Callable[[], Value]:
        if self._context is None:
            self._context = copy_context()
            if threading.current_thread() is not self._caller:
                self._thread = ThreadPoolExecutor(1, "simwright-graph")
            if self._thread or not self._owns_process:
                self._context.run(STOP_SIGNAL.set, self._stop)
        # The writer finds its node through context variables, which other threads may lack.
        node, write = copy_context(), get_stream_writer()
        self.outlet.write = lambda event: node.run(write, event)
        context, config = self._context, without_checkpointer(get_config())

        def work() -> Value:
            raise_if_cancelled()
            var_child_runnable_config.set(config)
            try:
                return function()
            finally:
                self.outlet.flush()

        return lambda: context.run(work)


class _CancellableProgress(Progress):
    """Shows nothing, and raises `Cancelled` at the first report after the work is told to stop."""

    def phase(self, label: str) -> None:
        raise_if_cancelled()

    def spent(self, done: int, budget: int) -> None:
        raise_if_cancelled()

    def model_called(self, event: Json) -> None:
        raise_if_cancelled()


class _StreamProgress(EventProgress):
    """Writes each event to the stream, and then raises `Cancelled` if the work must stop."""

    def send(self, event: Json) -> None:
        super().send(event)
        raise_if_cancelled()


def stream_progress() -> Progress:
    """Return the `Progress` for the work of a node that was added with `add_blocking_node`."""
    return Invocation.current().progress()


def without_checkpointer(config: RunnableConfig) -> RunnableConfig:
    """Return a node's config for the user's code, whose own graphs must not be checkpointed.

    LangGraph tells a node's subgraphs apart by their order. A resumed run skips the calls that are
    in the journal, so a simulator's graph would be given the stored result of another replication.
    """
    return {**config, "configurable": {**config["configurable"], _CHECKPOINTER: None}}


def with_graph_advice(message: str) -> str:
    """Return a message with its advice on resuming put as it applies to a graph's caller."""

    def way_on(caps: dict[str, str]) -> str:
        changes = " and ".join(f"{name} = {value}" for name, value in caps.items())
        return f"build the graph with {changes} in its model" if caps else "call the graph again"

    return reword_advice(message, way_on)


@contextmanager
def advising_graph_caller() -> Iterator[None]:
    """Reword a `RunPaused` from work that `simwright resume` cannot continue."""
    try:
        yield
    except RunPaused as error:
        raise RunPaused(with_graph_advice(str(error))) from None


class PublicTool(BaseTool):
    """A LangChain tool that is traced only when a public graph would be."""

    def invoke(self, input: Any, config: RunnableConfig | None = None, **options: Any) -> Any:
        """Call the tool."""
        with tracing_rule(config):
            return super().invoke(input, config, **options)

    async def ainvoke(
        self, input: Any, config: RunnableConfig | None = None, **options: Any
    ) -> Any:
        """Call the tool without blocking the event loop."""
        with tracing_rule(config):
            return await super().ainvoke(input, config, **options)


class PublicGraph(CompiledStateGraph[Any, Any, Any, Any]):
    """A compiled graph that checks its input, and gives each call an `Invocation`."""

    def invoke(self, input: Any, config: RunnableConfig | None = None, **options: Any) -> Any:
        """Run the graph to its end or to an interrupt, and return its output."""
        return super().invoke(input, config, blocks_caller=True, **options)

    def stream(
        self, input: Any, config: RunnableConfig | None = None, **options: Any
    ) -> Iterator[Any]:
        """Run the graph, and yield what happens. Leaving the stream stops the work."""
        context = copy_context()
        with ExitStack() as stack:
            scope = tracing_rule(self.config, config)
            context.run(scope.__enter__)
            stack.callback(context.run, scope.__exit__, None, None, None)
            invocation, config = self._begin(input, config, options)
            if options.get("subgraphs") or _modes(options) & _THREADED_MODES:
                stack.enter_context(_stopped_by_ctrl_c(invocation))
            chunks: Any = super().stream(input, config, **options)
            error: BaseException | None = None
            try:
                while (chunk := context.run(next, chunks, _END)) is not _END:
                    yield chunk
                    invocation.outlet.delivered(chunk)
            except BaseException as raised:
                error = raised
                raise
            finally:
                invocation.stop()
                context.run(chunks.close)
                if closing := invocation.close(error):
                    closing.result()

    async def astream(
        self, input: Any, config: RunnableConfig | None = None, **options: Any
    ) -> AsyncIterator[Any]:
        """Run the graph, and yield what happens. Cancelling or leaving stops the work."""
        with tracing_rule(self.config, config):
            invocation, own_config = self._begin(input, config, options)
        chunks: Any = super().astream(input, own_config, **options)
        error: BaseException | None = None
        try:
            while True:
                # An async generator shares its reader's context, so the scope cannot span a yield.
                with tracing_rule(self.config, config):
                    chunk = await anext(chunks, _END)
                if chunk is _END:
                    break
                yield chunk
                invocation.outlet.delivered(chunk)
        except BaseException as raised:
            error = raised
            raise
        finally:
            invocation.stop()
            try:
                await chunks.aclose()
            finally:
                if closing := invocation.close(error):
                    await asyncio.shield(asyncio.wrap_future(closing))

    def _begin(
        self, input: Any, config: RunnableConfig | None, options: dict[str, Any]
    ) -> tuple[Invocation, RunnableConfig]:
        """Check the input, and return a new invocation with the config that carries it."""
        config = config or {}
        own = config.get("configurable") or {}
        inherited = (var_child_runnable_config.get() or {}).get("configurable", {})
        read_parent = (inherited | own).get(_PARENT_STATE)
        self._check_keys(input, read_parent)
        thread = (inherited | (self.config or {}).get("configurable", {}) | own).get("thread_id")
        if thread is None and isinstance(self.checkpointer, BaseCheckpointSaver):
            raise InputError(
                "The graph has a checkpointer, so each call needs a thread. After the input, give "
                '{"configurable": {"thread_id": "1"}}.'
            )
        invocation = Invocation(
            _modes(options),
            nested=read_parent is not None,
            blocks=options.pop("blocks_caller", False),
            owns_process=options.pop("owns_process", False),
        )
        configurable = {**own, _INVOCATION: invocation}
        config = {**config, "configurable": configurable}
        if cast(PublicBuilder, self.builder).bounds_its_steps:
            config["recursion_limit"] = _RECURSION_LIMIT
        return invocation, config

    def _check_keys(self, input: Any, read_parent: Callable[[str], Any] | None) -> None:
        """Refuse an unknown key, unless a parent has it, since a parent passes its whole state."""
        known = list(self.builder.schemas[self.builder.input_schema])
        takes = f"The keys that it takes are: {', '.join(known)}."
        if not isinstance(input, Mapping):
            # LangGraph reads the fields of a parent's state that is a dataclass or a model.
            if input is None or isinstance(input, Command | BaseModel) or is_dataclass(input):
                return
            raise InputError(f"The graph's input is a {type(input).__name__}. Give a dict. {takes}")
        for key in input:
            if key not in known and not (read_parent and _is_in_state(key, read_parent)):
                match = closest(str(key), known, 0.75)
                guess = f" Did you mean {match!r}?" if match else ""
                raise InputError(
                    f"The graph's input cannot have the key {key!r:.40}.{guess} {takes}"
                )


class _BlockingNode(Runnable[Any, Any]):
    """A function of the state, which runs on the invocation's thread in any kind of call."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def invoke(self, input: Any, config: RunnableConfig | None = None, **_: Any) -> Any:
        return Invocation.current().run(partial(self._function, input))

    async def ainvoke(self, input: Any, config: RunnableConfig | None = None, **_: Any) -> Any:
        return await Invocation.current().arun(partial(self._function, input))


class PublicBuilder(StateGraph[Any, Any, Any, Any]):
    """A `StateGraph` that compiles to a `PublicGraph`.

    A graph that `bounds_its_steps` ends of its own accord, and so ignores any recursion limit.
    """

    bounds_its_steps = False

    def add_blocking_node(self, name: str, node: Callable[[Any], Any], **options: Any) -> None:
        """Add a function of the state that runs on the invocation's thread."""
        self.add_node(name, _BlockingNode(node), **options)

    def compile(self, checkpointer: Any = None, **options: Any) -> PublicGraph:
        """Compile the graph. With no `checkpointer` it uses that of its parent, if it has one."""
        try:
            graph = super().compile(checkpointer, **options)
        except TypeError:
            raise InputError(
                f"checkpointer is a {type(checkpointer).__name__}. Give a LangGraph checkpointer, "
                "such as InMemorySaver() or an open SqliteSaver."
            ) from None
        # LangGraph names the class that it builds, so a subclass can only be put in afterwards.
        graph.__class__ = PublicGraph
        return cast(PublicGraph, graph)


def _modes(options: Mapping[str, Any]) -> set[str]:
    modes = options.get("stream_mode") or ()
    return {modes} if isinstance(modes, str) else set(modes)


def _is_in_state(key: str, read: Callable[[str], Any]) -> bool:
    try:
        read(key)
    except KeyError:
        return False
    return True


@contextmanager
def _stopped_by_ctrl_c(invocation: Invocation) -> Iterator[None]:
    """Stop the work on Ctrl-C. LangGraph would wait for the node to end before it let us know."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return

    def handle(number: int, frame: FrameType | None) -> None:
        try:
            previous(number, frame)
        except BaseException:
            invocation.stop()
            raise

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is handle:
            signal.signal(signal.SIGINT, previous)
