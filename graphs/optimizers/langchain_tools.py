"""The optimiser tools as LangChain tools, and the list that holds them."""

import uuid
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from langchain_core.runnables.config import var_child_runnable_config
from langchain_core.tools import BaseTool, ToolException
from langgraph.config import get_stream_writer
from pydantic import PrivateAttr

from simwright.agents.roles.optimizer_agent import compact_json
from simwright.core.answer import Answer
from simwright.core.contract import Json
from simwright.core.errors import SimulatorError, SimwrightError
from simwright.graphs.optimizers.actions import Action
from simwright.graphs.optimizers.catalogue import study_catalogue
from simwright.graphs.optimizers.schemas import strict_schema
from simwright.graphs.optimizers.session import Session
from simwright.graphs.public import PublicTool, stream_progress, without_checkpointer
from simwright.runtime.progress import CombinedProgress, EventProgress, Progress
from simwright.tools.typed import TypedTool

# An error may quote a long argument or a traceback. Its start says what to do, and its end why.
_ERROR_START_CHARS, _ERROR_END_CHARS = 900, 300


class OptimizerTool(PublicTool):
    """One tool of a session. It returns JSON, and reports an error as JSON with the key `error`.

    The schema is for the model. The session validates the arguments itself, so that an error says
    what would work, and so that it reaches the model however the tool is called.
    """

    _session: Session = PrivateAttr()
    _tool: TypedTool[Action] = PrivateAttr()

    def __init__(self, session: Session, tool: TypedTool[Action]) -> None:
        super().__init__(
            name=tool.name,
            description=tool.description,
            args_schema=strict_schema(tool.arguments),
            handle_tool_error=True,
        )
        self._session, self._tool = session, tool

    @property
    def session(self) -> Session:
        """The run that the tool acts on."""
        return self._session

    @property
    def definition(self) -> Json:
        """The tool's name, description and parameters, in OpenAI's format."""
        return {"name": self.name, "description": self.description, "parameters": self.args_schema}

    def _to_args_and_kwargs(
        self, tool_input: str | dict[str, Any], tool_call_id: str | None
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Pass on the call's id, and the arguments whole, since any name may be among them."""
        return (tool_input, tool_call_id or uuid.uuid4().hex), {}

    def _run(self, arguments: Any, call_id: str) -> str:
        # LangChain runs this method in a context of its own, so the change ends with the call.
        if (config := var_child_runnable_config.get()) and config.get("configurable"):
            var_child_runnable_config.set(without_checkpointer(config))
        progress = with_graph_stream(self._session.progress)
        try:
            return compact_json(self._session.call(self._tool, arguments, call_id, progress))
        except SimwrightError as error:
            raise ToolException(compact_json({"error": _abridged(str(error))})) from None


class OptimizerTools(list[BaseTool]):
    """The list that `optimizer_tools` returns. It also gives the answer of the tools' run."""

    def __init__(self, tools: Iterable[BaseTool], session: Session) -> None:
        super().__init__(tools)
        self._session = session

    def answer(self) -> Answer:
        """Return the run's answer. Its status is `"paused"` until `confirm` has been called.

        Raises:
            SimulatorError: If the run has failed.
        """
        answer = self._session.answer()
        if answer.status == "failed":
            raise SimulatorError(answer.message)
        return answer


def build_tools(session: Session) -> list[OptimizerTool]:
    """Return every tool that suits the session's study."""
    return [OptimizerTool(session, tool) for tool in study_catalogue(session.setup)]


def with_graph_stream(progress: Progress) -> Progress:
    """Return progress that also writes to the custom stream, if a graph's node is running."""
    # Each of these raises an error outside its kind of graph: Simwright's own, and then any.
    with suppress(RuntimeError, KeyError):
        return CombinedProgress(progress, stream_progress())
    with suppress(RuntimeError, KeyError):
        return CombinedProgress(progress, EventProgress(get_stream_writer()))
    return progress


def _abridged(text: str) -> str:
    if len(text) <= _ERROR_START_CHARS + _ERROR_END_CHARS:
        return text
    return f"{text[:_ERROR_START_CHARS]} ... {text[-_ERROR_END_CHARS:]}"
