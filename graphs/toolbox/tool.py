"""What a study tool is: typed arguments, a plan to approve, and work that is done only once.

Each tool is a subclass of `ToolAction`. `StudyTool` binds it to a workspace, and is what the chat,
the MCP server and `simwright.study_tools` call.
"""

import contextlib
import hashlib
import inspect
import json
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from simwright.core.advice import reword_advice
from simwright.core.contract import Json
from simwright.core.errors import InputError, SimwrightError
from simwright.core.redaction import redact
from simwright.graphs.toolbox.guards import Approval, safe_to_show
from simwright.graphs.toolbox.workspace import Workspace
from simwright.runtime.progress import Progress
from simwright.runtime.spec import explain_errors
from simwright.tools.typed import from_loose_forms

Value = TypeVar("Value")
SideEffect = Literal["reads", "writes", "spends"]
StudyId = Annotated[str, Field(description="the study's id; by default the current study")]
RunId = Annotated[str, Field(description="the run's id; by default the current run")]


@dataclass(frozen=True)
class ToolOutput:
    """A summary that is ready to show to the user, and the same ids and figures as JSON."""

    text: str
    data: Json = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", safe_to_show(self.text))


class Invocation:
    """One call of a tool. It stores what it decides, so that a repeat decides the same.

    A tool calls `on_start` with the id of its `run` or `trial`, once that is under way.
    """

    def __init__(
        self,
        workspace: Workspace,
        key: str,
        progress: Progress,
        on_start: Callable[[Json], None] | None = None,
    ) -> None:
        self.key, self.progress = key, progress
        self.on_start = on_start or (lambda ids: None)
        self._workspace, self._file = workspace, f"calls/{key}.json"

    def recall(self, step: str) -> Any:
        """Return the value that `once` has stored for a step, or None."""
        return self._workspace.load(self._file).get(step)

    def once(self, step: str, compute: Callable[[], Value]) -> Value:
        """Return the step's JSON value, computing and storing it only the first time."""
        value: Value | None = self.recall(step)
        if value is None:
            value = compute()
            self._workspace.store(self._file, self._workspace.load(self._file) | {step: value})
        return value


class ToolAction(BaseModel):
    """A tool's arguments and its work.

    A subclass's name gives the tool's name, and its docstring is the description that models read.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    effect: ClassVar[SideEffect] = "reads"
    # Whether it must be able to act while another tool is at work.
    interrupts: ClassVar[bool] = False

    def approval(self, workspace: Workspace) -> Approval | None:
        """Return what the user must agree to first, if anything. This changes nothing."""
        return None

    def act(self, workspace: Workspace, call: Invocation) -> ToolOutput:
        """Do the work."""
        raise NotImplementedError

    @model_validator(mode="before")
    @classmethod
    def _accept_loose_forms(cls, arguments: Any) -> Any:
        return from_loose_forms(cls, arguments)


@dataclass(frozen=True)
class StudyTool:
    """A tool that is bound to a workspace."""

    workspace: Workspace
    arguments: type[ToolAction]

    @property
    def name(self) -> str:
        """The tool's name, such as `start_run`."""
        return re.sub(r"(?<=.)([A-Z])", r"_\1", self.arguments.__name__).lower()

    @property
    def description(self) -> str:
        """What the tool does, written for a model."""
        return " ".join((inspect.getdoc(self.arguments) or "").split())

    @property
    def effect(self) -> SideEffect:
        """Whether it only reads, writes in the workspace, or also spends simulator budget."""
        return self.arguments.effect

    @property
    def schema(self) -> Json:
        """The arguments as a JSON schema, without titles or the tool's description."""
        schema = self.arguments.model_json_schema()
        for part in (schema, *schema["properties"].values()):
            part.pop("title", None)
        del schema["description"]
        return schema

    def plan(self, arguments: Mapping[str, Any] | BaseModel) -> Approval | None:
        """Validate the arguments, and return what needs the user's yes. This changes nothing."""
        action = self.arguments.model_validate(arguments)
        with self._guarded():
            return action.approval(self.workspace)

    def run(
        self,
        arguments: Mapping[str, Any] | BaseModel,
        call_id: str,
        progress: Progress | None = None,
        on_start: Callable[[Json], None] | None = None,
    ) -> ToolOutput:
        """Do the work. A repeated call returns its earlier output, or resumes after a kill."""
        action = self.arguments.model_validate(arguments)
        call = Invocation(
            self.workspace, self.call_key(action, call_id), progress or Progress(), on_start
        )
        with self._guarded():
            if self.effect == "reads":
                return action.act(self.workspace, call)
            if stored := call.recall("outcome"):
                return ToolOutput(**stored)
            result = action.act(self.workspace, call)
            if not result.data.get("interrupted"):
                call.once("outcome", lambda: vars(result))
            return result

    def is_done(self, arguments: Mapping[str, Any] | BaseModel, call_id: str) -> bool:
        """Return whether this call has finished, so that `run` would only repeat its result."""
        call = Invocation(self.workspace, self.call_key(arguments, call_id), Progress())
        return call.recall("outcome") is not None

    def error_text(self, error: Exception) -> str:
        """Return why a call was refused, in words that a model can act on."""
        if isinstance(error, ValidationError):
            return explain_errors(error, self.arguments)
        if isinstance(error, SimwrightError):
            return reword_advice(str(error), tool_for_resume)
        return redact(f"{type(error).__name__}: {error}")

    def call_key(self, arguments: Mapping[str, Any] | BaseModel, call_id: str) -> str:
        """Return the name under which a call stores what it decides."""
        # The arguments are part of the key, since some servers number each reply's calls from zero.
        keys = self.arguments.model_validate(arguments).model_dump()
        identity = json.dumps([call_id, self.name, keys], default=str)
        return hashlib.sha256(identity.encode()).hexdigest()[:24]

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        """Hold the workspace's lock, and report file errors and overflows as InputError.

        Calls from several threads take turns, because a simulator changes the working directory.
        """
        lock_free = self.effect == "reads" or self.arguments.interrupts
        try:
            with contextlib.nullcontext() if lock_free else self.workspace.lock:
                yield
        except OverflowError:
            raise InputError("A number is too large. Give a smaller one.") from None
        except BrokenPipeError:
            raise
        except OSError as error:
            raise InputError(f"{error.filename or 'A file'}: {error.strerror or error}.") from None


def tool_for_resume(options: dict[str, str]) -> str:
    """Return the call that does what `simwright resume` would with these options."""
    if "confirm" in options:
        return f"use extend_run with confirm = {options['confirm']}"
    if "budget" in options:
        return "use extend_run"
    if "max_calls" in options:
        return f"use resume_run with max_calls = {options['max_calls']}"
    # The tools may not edit a study's model, but a resume reads it from the file again.
    if caps := [f"model.{key} = {options[key]}" for key in options if key.startswith("max_")]:
        return f"use resume_run once the user has set {' and '.join(caps)} in the study"
    return "use resume_run"
