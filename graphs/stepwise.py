"""Builds the graph that a user holds, around a workflow whose nodes need an open run.

    prepare -> the workflow's own nodes -> publish
                    |    ^
                    review

Workers, a journal and an optimiser cannot be checkpointed. So a generator holds them open, and
stops before each of the workflow's nodes. Each node of this graph takes it one step further.

A call that resumes from a checkpoint has no generator. It opens the run again and repeats the steps
before the checkpoint, which find all that they need in the journal. LangGraph thus stores only
where the run is, and the journal stays the only store of paid work.
"""

from collections.abc import Callable, Collection, Generator, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypedDict, get_type_hints

from langgraph.channels import EphemeralValue
from langgraph.config import get_config
from langgraph.errors import GraphDrained
from langgraph.graph import END, START
from langgraph.runtime import RunControl, get_runtime
from langgraph.types import Command, interrupt
from pydantic_core import to_jsonable_python

from simwright.core.contract import Json
from simwright.graphs.public import Invocation, PublicBuilder, stream_progress
from simwright.graphs.reviews import ReviewNeeded
from simwright.graphs.workflow import NextStep, Step, Workflow
from simwright.runtime.progress import CombinedProgress, Progress

if TYPE_CHECKING:
    from simwright.core.space import Space
    from simwright.runtime.journal import Evaluation

PREPARE, REVIEW, PUBLISH = "prepare", "review", "publish"

# Yields before each node, and with no name before it publishes. It returns the graph's output.
Steps = Generator[NextStep, None, Json]


class StepState(TypedDict, total=False):
    """What the graph keeps beside its input and its output.

    `request` is the input that began the run, and `run_folder` is where its journal is. `step`
    counts the nodes that have run, and `step_state` is the workflow's own state after them. The
    `review` holds the question that is put to a person, the node that asked it, and the reply.
    """

    request: Json
    run_folder: str | None
    step: int
    step_state: Json
    review: Json | None


@dataclass
class Opening:
    """What is known when a run is opened.

    If `folder` is set the run is being resumed. Otherwise whoever opens it sets that. `thread`
    names the checkpointer's thread and this graph's place in its parents, and is None without a
    checkpointer. `reply` is the name of a review, with what a person replied. If the graph
    `is_nested`, the `request` may have been read from its parent's state.
    """

    request: Json
    progress: Progress
    thread: str | None
    context: Any
    folder: Path | None = None
    reply: tuple[str, Any] | None = None
    is_nested: bool = False


class _StopsWhenDrained(Progress):
    """Honours a request to drain after each replication, since one node may spend the budget."""

    def __init__(self, control: RunControl | None) -> None:
        self._control = control

    def replicated(self, row: "Evaluation", space: "Space", done: int, budget: int) -> None:
        if self._control and self._control.drain_requested:
            raise GraphDrained(self._control.drain_reason or "shutdown")


class _Walk:
    """An open run, and the step that it has come to."""

    def __init__(self, opening: Opening, steps: Steps) -> None:
        self.opening, self._steps = opening, steps
        self.taken, self.next = 0, next(steps)
        self.output: Json | None = None

    @property
    def node(self) -> str:
        return self.next.name or PUBLISH

    def advance(self) -> None:
        try:
            self.next = next(self._steps)
        except StopIteration as end:
            self.output = end.value
        self.taken += 1

    def command(self, **update: Any) -> Command[str]:
        if self.output is not None:
            return Command(update=self.output)
        update |= {
            "step": self.taken,
            "step_state": to_jsonable_python(self.next.state, fallback=str),
        }
        return Command(update=update, goto=self.node)


@dataclass(frozen=True)
class _Nodes:
    open_steps: Callable[[Opening], Steps]
    input_keys: Collection[str]
    output_keys: Collection[str]

    def prepare(self, state: Json) -> Command[str]:
        """Open a new run. What an earlier run left on the same thread is cleared."""
        request = {key: state[key] for key in self.input_keys if state.get(key) is not None}
        walk = self._open(request)
        folder = walk.opening.folder
        cleared = {key: None for key in (*self.output_keys, "review") if state.get(key)}
        found = {"request": request, "run_folder": str(folder) if folder else None}
        return walk.command(**(cleared | found))

    def take_step(self, name: str, state: Json) -> Command[str]:
        """Run one node of the workflow, or publish the result."""
        walk: _Walk | None = Invocation.current().kept
        review = state.get("review")
        update = {"review": None} if review else {}
        try:
            if walk is None:
                reply = (review["question"]["review"], review.get("reply")) if review else None
                walk = self._open(state["request"], state["run_folder"], reply)
                while walk.taken < state["step"] and walk.next.name:
                    walk.advance()
            # A run that was resumed without the graph may be further on than its checkpoint.
            if walk.node == name:
                walk.advance()
        except ReviewNeeded as needed:
            assert walk, "only a node asks for a review"
            Invocation.current().kept = None
            review = {"question": needed.question, "node": walk.node}
            return Command(update={"review": review, "step": walk.taken}, goto=REVIEW)
        return walk.command(**update)

    def _open(
        self, request: Json, folder: str | None = None, reply: tuple[str, Any] | None = None
    ) -> _Walk:
        invocation, runtime = Invocation.current(), get_runtime()
        progress = CombinedProgress(stream_progress(), _StopsWhenDrained(runtime.control))
        opening = Opening(request, progress, _thread_name(), runtime.context, reply=reply)
        opening.folder, opening.is_nested = Path(folder) if folder else None, invocation.is_nested
        steps = invocation.resources.enter_context(_closing(self.open_steps(opening)))
        invocation.kept = walk = _Walk(opening, steps)
        return walk


def _ask_person(state: Any) -> Command[str]:
    """Put the question to a person. The node that asked it then checks the reply."""
    review = state["review"]
    reply = to_jsonable_python(interrupt(review["question"]), fallback=_plain_value)
    return Command(update={"review": review | {"reply": reply}}, goto=review["node"])


def _plain_value(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else repr(value)


@contextmanager
def _closing(steps: Steps) -> Iterator[Steps]:
    """Close the run with the call. A Ctrl-C that came between two nodes is passed on to it."""
    try:
        yield steps
    except KeyboardInterrupt as interruption:
        steps.throw(interruption)
        raise
    finally:
        steps.close()


def _thread_name() -> str | None:
    configurable = get_config()["configurable"]
    if (thread := configurable.get("thread_id")) is None:
        return None
    # Each part of a namespace is a node's name and a task's id, which differs in every call.
    nodes = [part.partition(":")[0] for part in configurable["checkpoint_ns"].split("|")]
    return "/".join([str(thread), *nodes[:-1]])


def build_stepwise(
    workflow: Workflow,
    open_steps: Callable[[Opening], Steps],
    input_schema: type,
    output_schema: type,
    reviewed: Collection[Step] = (),
) -> PublicBuilder:
    """Wire the graph. `reviewed` holds the workflow's nodes that may stop for a person."""
    inputs: Mapping[str, Any] = get_type_hints(input_schema)
    outputs = get_type_hints(output_schema)
    # An input lasts for one step, so that it does not carry over to the thread's next run.
    fields = {key: Annotated[form, EphemeralValue] for key, form in inputs.items()}
    fields |= get_type_hints(StepState) | outputs
    state: Any = TypedDict("State", fields, total=False)  # type: ignore[misc]
    graph = PublicBuilder(state, input_schema=input_schema, output_schema=output_schema)
    graph.bounds_its_steps = True
    nodes = _Nodes(open_steps, list(inputs), list(outputs))
    following = {name: [n or PUBLISH for n in after] for name, after in workflow.following.items()}
    asking = tuple(dict.fromkeys(workflow.names[node] for node in reviewed))

    graph.add_blocking_node(PREPARE, nodes.prepare, destinations=tuple(following.pop(None)))
    for name, after in following.items():
        destinations = (*after, *([REVIEW] if name in asking else []))
        graph.add_blocking_node(
            str(name), partial(nodes.take_step, str(name)), destinations=destinations
        )
    if asking:
        graph.add_node(REVIEW, _ask_person, destinations=asking)
    graph.add_blocking_node(PUBLISH, partial(nodes.take_step, PUBLISH))
    graph.add_edge(START, PREPARE)
    graph.add_edge(PUBLISH, END)
    return graph
