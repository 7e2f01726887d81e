"""An open conversation, and what it does with a line of the user's."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel, ValidationError

from simwright.agents.models.client import ModelClient
from simwright.agents.models.structured_output import explain_validation_error
from simwright.agents.models.tool_calls import ToolCall
from simwright.core.advice import reword_advice
from simwright.core.contract import Json
from simwright.core.errors import InputError, SimwrightError, suggest
from simwright.core.redaction import redact
from simwright.core.usage import format_cost, model_usage
from simwright.core.wording import counted
from simwright.graphs.chat.commands import help_text, is_command, parse_command
from simwright.graphs.chat.files import allow_file, files_named
from simwright.graphs.chat.frontend import Frontend
from simwright.graphs.chat.rules import read_request
from simwright.graphs.chat.transcript import CallStatus, Transcript, TranscriptEntry, redact_line
from simwright.graphs.toolbox.guards import Approval, read_answer
from simwright.graphs.toolbox.tool import StudyTool, tool_for_resume
from simwright.graphs.toolbox.workspace import Workspace

_MAX_LINE_CHARS = 100_000


@dataclass(frozen=True)
class Conversation:
    """A transcript with the workspace, tools and model that it works with.

    Attributes:
        auto_approve: Whether spending needs no yes from the user.
        trusts_names: Whether a simulator may run once a line names it. That holds at a terminal.
            The messages of a graph may come from anyone, so there the user is asked.
    """

    transcript: Transcript
    workspace: Workspace
    tools: Mapping[str, StudyTool]
    frontend: Frontend
    client: ModelClient | None = None
    auto_approve: bool = False
    trusts_names: bool = False

    @property
    def how_to_connect(self) -> str:
        """What to tell a user who has no language model."""
        return (
            'No model is connected, so a rule reads only simple requests, such as "run it" or '
            f'"explain the result". To talk in your own words, {self.frontend.how_to_set("model")}'
            ", or give the study a [model] table. Slash commands do everything without one: /help "
            "lists them."
        )

    def hear(self, line: str) -> bool:
        """Take a line from the user, and return whether it leaves the graph anything to do.

        If a plan waits for approval, a yes or a no answers it. Any other line declines it, and
        cannot allow a declined simulator by mentioning it.
        """
        if declined_plan := self.transcript.question is not None:
            self.answer(approved=read_answer(line) is True)
            if read_answer(line) is not None:
                return True
        return self.take_message(line, declined_plan=declined_plan)

    def take_message(self, line: str, *, declined_plan: bool) -> bool:
        """Add a line to the transcript, or deal with it here. Return whether the turn goes on."""
        line = redact_line(line).strip()
        try:
            if line.casefold() == "/retry":
                return self._check_retry()
            if (entry := self._parse(line, declined_plan)) is None:
                return False
        except InputError as error:
            self.frontend.note(str(error))
            return False
        self.cancel_pending_call()
        self.transcript.add(entry)
        return True

    def ask(self, key: str, approval: Approval) -> None:
        """Record that a call waits for the user's approval."""
        self.transcript.set_question(key, _as_question(approval))

    def answer(self, *, approved: bool) -> None:
        """Apply the user's answer to the plan that waits.

        The answer may come long after the question, so a yes holds only if the plan is still the
        one that was shown.
        """
        (key, call), question = self.pending_call, self.transcript.question
        assert question
        if not approved:
            self.transcript.add_result(key, "declined", data={"simulator": question["simulator"]})
            self.frontend.note("Not approved, so nothing was run.")
            return
        try:
            tool, arguments = self.validate(call)
            approval = tool.plan(arguments)
        except Exception as error:  # noqa: BLE001 - otherwise the call would crash every restart
            self.record_failure(key, call, error)
            return
        if approval and _as_question(approval) != question:
            self.frontend.note("The plan has changed since you were asked, so nothing was run.")
            self.ask(key, approval)
            return
        if approval and approval.simulator:
            self.workspace.approve(approval.grants)
        self.transcript.clear_to_run(key, "user")

    @property
    def pending_call(self) -> tuple[str, ToolCall]:
        """The key and the call of the next tool call, of which there must be one."""
        pending = self.transcript.pending_call
        assert pending
        return pending

    def cancel_pending_call(self) -> None:
        """Record that the user has interrupted the next tool call, if there is one."""
        if pending := self.transcript.pending_call:
            self.transcript.add_result(pending[0], "stopped", "The user interrupted it.")

    def validate(self, call: ToolCall) -> tuple[StudyTool, BaseModel]:
        """Return a call's tool and its arguments. Raise InputError or ValidationError."""
        if (tool := self.tools.get(call.name)) is None:
            raise InputError(f"There is no tool {call.name!r}. {suggest(call.name, self.tools)}")
        if call.fault:
            raise InputError(f"Its arguments cannot be used: {call.fault}")
        fields = tool.arguments.model_fields
        for name in call.arguments or {}:
            if name not in fields:
                hint = suggest(name, fields) if fields else "It takes none."
                raise InputError(f"It has no argument {name[:60]!r}. {hint}")
        return tool, tool.arguments.model_validate(call.arguments or {})

    def record_failure(self, key: str, call: ToolCall, error: Exception) -> None:
        """Record bad input as refused, so that the model may correct it, or else as stopped."""
        if isinstance(error, ValidationError):
            text = explain_validation_error(error)
        elif isinstance(error, SimwrightError):
            text = reword_advice(str(error), tool_for_resume)
        else:
            text = redact(f"{type(error).__name__}: {error}")
        status: CallStatus = (
            "refused" if isinstance(error, InputError | ValidationError) else "stopped"
        )
        self.transcript.add_result(key, status, text)
        self.frontend.show_result(call.name, status, text)

    def end_turn(self, reason: str) -> None:
        """End a turn that cannot come to an answer, and tell the user why."""
        self.cancel_pending_call()
        self.transcript.end_turn(reason)
        self.frontend.note(f"{reason} The conversation and its runs are saved.")

    def report_outage(self, reason: str) -> None:
        """Say why the model is unavailable. The user's message goes on waiting for it."""

        def way_on(options: dict[str, str]) -> str:
            return self.frontend.how_to_set(next(iter(options))) if options else "send /retry"

        # The model's client takes every journal for a run's.
        if reason.startswith("The run"):
            reason = "The conversation" + reason.removeprefix("The run")
        self.frontend.note(
            f"{reword_advice(reason, way_on)} The conversation and its runs are saved, and slash "
            "commands still work."
        )

    def _check_retry(self) -> bool:
        if self.transcript.awaits_user:
            raise InputError("There is nothing to retry: no message is waiting for the model.")
        if not self.client:
            raise InputError(self.how_to_connect)
        return True

    def _parse(self, line: str, declined_plan: bool) -> TranscriptEntry | None:
        """Return the line as an entry. Handle /help and /history here, and return None."""
        if len(line) > _MAX_LINE_CHARS:
            raise InputError(
                f"That line is over {_MAX_LINE_CHARS:,} characters. Name a file instead."
            )
        if not line:
            raise InputError("That message has no text. Say what you want, or see /help.")
        if not is_command(line):
            if self.client:
                return TranscriptEntry("user", line, named=self._allow_files(line, declined_plan))
            if (call := read_request(line)) is None:
                raise InputError(self.how_to_connect)
            self.frontend.note(f"A rule, and no language model, read that as /{call.name}.")
            return TranscriptEntry("user", line, [call])
        name, *rest = line.casefold().split(maxsplit=1)
        if rest and name in ("/history", "/retry"):
            raise InputError(f"{name} takes no arguments.")
        if name in ("/help", "/?"):
            self.frontend.show("Commands", help_text(self.tools, *rest))
        elif name == "/history":
            self._show_history()
        elif name in ("/quit", "/exit"):
            self.frontend.note("The conversation is saved, and you can leave at any time.")
        else:
            call = parse_command(line, self.tools)
            return TranscriptEntry("user", line, [call], self._allow_files(line, declined_plan))
        return None

    def _allow_files(self, line: str, declined_plan: bool) -> list[str]:
        """Allow the files that the line names, and return their paths."""
        if not self.trusts_names:
            return []
        workspace = self.workspace
        declined = self.transcript.declined_simulators if declined_plan else ()
        excluded = {str(workspace.folder / name) for name in declined}
        paths = [path for path in files_named(line, workspace.folder) if path not in excluded]
        for path in paths:
            # A tool that is asked to use the file will report what is wrong with it.
            with suppress(InputError, OSError):
                allow_file(workspace, Path(path))
        return paths

    def _show_history(self) -> None:
        frontend = self.frontend
        for message in self.transcript.messages():
            if message.words:
                frontend.note(f"{'You' if message.speaker == 'user' else 'Model'}: {message.words}")
            for result in message.tool_results:
                call = f"{result.call.name} {json.dumps(result.call.arguments, ensure_ascii=False)}"
                if result.status == "done":
                    frontend.show(call, result.text)
                else:
                    frontend.note(f"{call} was {result.status}. {result.text}")
        usage = model_usage(self.transcript.journal)
        cost = "" if usage.cost is None else f", costing {format_cost(usage.cost)}"
        tokens = usage.input_tokens + usage.output_tokens
        frontend.note(f"{counted(usage.calls, 'model call')} and {tokens:,} reported tokens{cost}.")


def _as_question(approval: Approval) -> Json:
    return {"plan": approval.text, "simulator": approval.simulator, "grants": [*approval.grants]}
