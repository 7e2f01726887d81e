"""The study tools as LangChain tools, for users' own graphs."""

import hashlib
import threading
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from typing import Any, Literal

from langchain_core.runnables import ensure_config
from langchain_core.tools import BaseTool, ToolException
from langgraph.errors import GraphInterrupt
from pydantic import PrivateAttr, ValidationError

from simwright.api.paths import Location, as_path
from simwright.core.contract import Json
from simwright.core.errors import InputError, SimwrightError
from simwright.graphs.public import PublicTool
from simwright.graphs.toolbox.catalogue import build_tools
from simwright.graphs.toolbox.guards import Approval, read_answer
from simwright.graphs.toolbox.tool import StudyTool
from simwright.graphs.toolbox.workspace import Workspace
from simwright.runtime.progress import ProgressOption, check_progress, show_progress

_Approver = Callable[[Approval], bool | str]
# LangChain gives a call's id to `run`, and not to the `_run` that does the work.
_CALL_ID: ContextVar[str | None] = ContextVar("call_id", default=None)
# A `ToolNode` runs its calls on several threads, and a person answers one question at a time.
_ASKING = threading.RLock()


def study_tools(
    folder: Location = ".",
    *,
    approve: _Approver | None = None,
    simulators: Iterable[Location] = (),
    model: Mapping[str, Any] | None = None,
    progress: ProgressOption = False,
) -> list[BaseTool]:
    """Return LangChain tools that draft, run, change and explain the studies in a folder.

    A tool's message holds a summary, and its artifact holds the ids and figures. Bad arguments come
    back as an error message that says what would work. A run blocks until it ends or pauses. A call
    that is repeated with the same id and arguments does its work only once, even after a kill, so
    give each new call a new id.

    Args:
        folder: The workspace. The tools read and write nothing outside it.
        approve: A function that is called before anything is spent, and returns `True`, `False`
            or the person's own answer, such as "yes". Anything but a plain yes declines, and the
            model is told what was said. Its argument has the plan and its cost in `text`. If the
            argument's `simulator` is set, a yes also allows that file or study to be run. Without
            `approve`, nothing is spent.
        simulators: The Python files and studies that are allowed to run from the start.
        model: The keys of a `[model]` table. `discover_skeleton` and `use_model` use this model.
        progress: `True` shows progress on standard error. A function is called with each event.

    Returns:
        The tools, ready for a `ToolNode` or for `bind_tools`.
    """
    if approve is not None and not callable(approve):
        raise InputError(
            f"approve is {approve!r}. Give a function that takes an approval and returns True or "
            "False."
        )
    check_progress(progress)
    tools = build_tools(Workspace(as_path(folder, "folder"), model, simulators))
    return [_LangChainTool(tool, approve, progress) for tool in tools.values()]


class _LangChainTool(PublicTool):
    """A `StudyTool` for LangChain. Its message is the output's text, and its artifact the data."""

    response_format: Literal["content", "content_and_artifact"] = "content_and_artifact"
    _tool: StudyTool = PrivateAttr()
    _approve: _Approver | None = PrivateAttr()
    _progress: ProgressOption = PrivateAttr()

    def __init__(
        self, tool: StudyTool, approve: _Approver | None, progress: ProgressOption
    ) -> None:
        super().__init__(
            name=tool.name,
            description=tool.description,
            args_schema=tool.schema,
            handle_tool_error=True,
        )
        self._tool, self._approve, self._progress = tool, approve, progress

    def run(self, *arguments: Any, **keys: Any) -> Any:
        token = _CALL_ID.set(keys.get("tool_call_id"))
        try:
            return super().run(*arguments, **keys)
        finally:
            _CALL_ID.reset(token)

    async def arun(self, *arguments: Any, **keys: Any) -> Any:
        token = _CALL_ID.set(keys.get("tool_call_id"))
        try:
            return await super().arun(*arguments, **keys)
        finally:
            _CALL_ID.reset(token)

    def _run(self, /, **arguments: Any) -> tuple[str, Json]:
        tool, call_id = self._tool, _CALL_ID.get() or uuid.uuid4().hex
        try:
            if not tool.is_done(arguments, call_id) and (approval := tool.plan(arguments)):
                self._require_approval(approval, tool.call_key(arguments, _CALL_ID.get() or ""))
            with show_progress(self._progress) as display:
                output = tool.run(arguments, call_id, display)
        except (SimwrightError, ValidationError) as error:
            raise ToolException(tool.error_text(error)) from None
        if output.data.get("interrupted"):
            raise KeyboardInterrupt(output.text)
        return output.text, output.data

    def _require_approval(self, approval: Approval, key: str) -> None:
        if self._approve is None:
            raise InputError(
                f"{approval.text}\nNothing was done: study_tools was given no approve function."
            )
        # An error here would wedge a thread, since LangGraph replays the answer that caused it.
        answer = self._ask(self._approve, approval, key)
        if (approved := read_answer(answer)) is None:
            raise InputError(
                f"{approval.text}\nNothing was done, since the answer was not a plain yes or True. "
                f"It was: {answer!r:.2000}"
            )
        if not approved:
            raise InputError(f"{approval.text}\nThe user did not approve, so nothing was done.")
        if approval.grants:
            self._tool.workspace.approve(approval.grants)

    def _ask(self, approve: _Approver, approval: Approval, key: str) -> object:
        """Return the answer to an approval. Only one call in a step of a graph may interrupt it.

        LangGraph hands a step's answers out in the order in which its calls reach `interrupt`. That
        order changes from one attempt to the next, so one call's yes could pay for another.
        """
        step = ensure_config().get("configurable", {}).get("checkpoint_ns", "")
        file = f"calls/asked-{hashlib.sha256(step.encode()).hexdigest()[:24]}.json"
        with _ASKING:
            if step and self._tool.workspace.load(file).get("call", key) != key:
                raise InputError(
                    "Nothing was done, since the user was being asked about another call. If this "
                    "one is still needed, make it again."
                )
            try:
                return approve(approval)
            except GraphInterrupt:
                self._tool.workspace.store(file, {"call": key})
                raise
