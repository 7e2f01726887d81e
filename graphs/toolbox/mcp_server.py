"""Serves the study tools over the Model Context Protocol, on standard input and output.

The client asks its user before it calls a tool that spends, as the tool's annotations tell it to.
A simulator is approved only on the command line, or by the user's own answer to an elicitation.

Clients give up on a call after about a minute. So the server does no work itself: it hands each
call to a child process as a *job*, and waits for a limited time. It only reads a run's status.
"""

import contextlib
import io
import os
import signal
import uuid
from functools import partial
from importlib.metadata import version
from typing import Any, BinaryIO, NoReturn

import anyio
from anyio import from_thread, to_thread
from mcp import MCPError, types
from mcp.server import Server, ServerRequestContext
from mcp.server.stdio import stdio_server
from pydantic import Field, ValidationError

from simwright.core.contract import Json
from simwright.core.errors import InputError, SimwrightError, suggest
from simwright.graphs.toolbox.background import BackgroundJob, JobPool, in_background
from simwright.graphs.toolbox.catalogue import ShowPlan, build_tools
from simwright.graphs.toolbox.guards import Approval
from simwright.graphs.toolbox.run_tools import PauseRun, RunStatus
from simwright.graphs.toolbox.runs import POLL_SECONDS
from simwright.graphs.toolbox.tool import StudyTool, ToolAction, ToolOutput
from simwright.graphs.toolbox.workspace import Workspace
from simwright.prompts.loader import SHIPPED
from simwright.runtime.folder import PAUSE_FLAG
from simwright.runtime.progress import Progress, printable

# The key in a result's `_meta` of its ids and figures, which clients do not show to their model.
DATA_KEY = "simwright/data"
# How long past its wait a call may take to write its reply. With the default wait, that is 44 s.
_REPLY_SECONDS = 4
# How often a call looks at its job. Most jobs end within a few of these.
_JOB_POLL_SECONDS = 0.02
# How long a run has to pause by itself, between two replications, before it is interrupted.
_PAUSE_GRACE_SECONDS = 1
_Context = ServerRequestContext[Any, Any]
_QUESTION_ID = "simulator"
_APPROVAL_FORM = {
    "type": "object",
    "properties": {"approve": {"type": "boolean", "title": "Allow it", "default": False}},
    "required": ["approve"],
}
# From this version of the protocol on, a server asks by returning its question as the result.
_INPUT_REQUIRED_VERSION = "2026-07-28"


class _JobAction(ToolAction):
    """A tool that the server answers itself, since only it knows the jobs."""

    job: int = Field(ge=1, description="the job's number")


class CollectJob(_JobAction):
    """Wait for a call that went on in the background as a job, and return its result."""


class StopJob(_JobAction):
    """Stop a job and its processes. What it has already saved is kept."""

    effect = "writes"


class _ClientProgress(Progress):
    """Sends a tool's progress from its thread to the client, and stops a cancelled call."""

    def __init__(self, context: _Context) -> None:
        self._context, self._label, self._done = context, "", -1

    def phase(self, label: str) -> None:
        self._label = label
        from_thread.check_cancelled()

    def spent(self, done: int, budget: int) -> None:
        from_thread.check_cancelled()
        if done > self._done:
            self._done = done
            from_thread.run(
                self._context.session.report_progress, done, budget, self._label or None
            )


class _RequestHandlers:
    """Answers the client's requests. A call waits for its work for at most `wait` seconds."""

    def __init__(self, workspace: Workspace, pool: JobPool, wait: int) -> None:
        extra = [StudyTool(workspace, action) for action in (ShowPlan, CollectJob, StopJob)]
        self._workspace, self._pool, self._wait = workspace, pool, wait
        self._tools = build_tools(workspace) | {tool.name: tool for tool in extra}
        # Each question that awaits its answer, under a token that only the client knows.
        self._open_questions: dict[str, Approval] = {}

    async def list_tools(self, context: _Context, params: Any) -> types.ListToolsResult:
        """Return every tool, with its schema and annotations."""
        return types.ListToolsResult(tools=[*map(_as_mcp_tool, self._tools.values())])

    async def call_tool(
        self, context: _Context, params: types.CallToolRequestParams
    ) -> types.CallToolResult | types.InputRequiredResult:
        """Run a tool. Bad input comes back as a result, so that the model can correct it."""
        if (tool := self._tools.get(params.name)) is None:
            hint = suggest(params.name, self._tools)
            raise MCPError(types.INVALID_PARAMS, f"There is no tool {params.name!r}. {hint}")
        arguments, deadline = params.arguments or {}, anyio.current_time() + self._wait
        try:
            if answered := self._open_questions.pop(params.request_state or "", None):
                self._apply_answer(answered, (params.input_responses or {}).get(_QUESTION_ID))
            output = await self._call(context, tool, arguments, deadline)
            while isinstance(output, Approval):
                if question := await self._ask(context, output, deadline):
                    return question
                output = await self._call(context, tool, arguments, deadline)
        except (SimwrightError, ValidationError) as error:
            message = types.TextContent(type="text", text=printable(tool.error_text(error)))
            return types.CallToolResult(content=[message], is_error=True)
        # Structured content would reach some models as well as the text, and others in its place.
        text = types.TextContent(type="text", text=output.text)
        return types.CallToolResult(content=[text], _meta={DATA_KEY: output.data})

    async def _call(
        self, context: _Context, tool: StudyTool, arguments: Json, deadline: float
    ) -> ToolOutput | Approval:
        """Return a call's output, or the approval of a simulator that it needs first."""
        action, workspace = tool.arguments.model_validate(arguments), self._workspace
        if isinstance(action, _JobAction):
            return await self._on_job(context, action, deadline)
        self._note_started_runs()
        if isinstance(action, RunStatus) and action.trial and not action.run:
            for job in self._pool.jobs.values():
                if job.status.get("started") == {"trial": action.trial}:
                    waited = min(deadline, anyio.current_time() + action.wait)
                    return await self._collect(context, job, waited)
        if isinstance(action, RunStatus):
            action = action.model_copy(update={"wait": min(action.wait, self._wait)})
        if isinstance(action, RunStatus | PauseRun):
            work = partial(tool.run, action, uuid.uuid4().hex, _ClientProgress(context))
            with anyio.CancelScope(deadline=deadline + _REPLY_SECONDS):
                return await to_thread.run_sync(work, abandon_on_cancel=True)
            raise InputError("The run has not answered in time. Call run_status again.")
        request = {
            "tool": tool.name,
            "arguments": arguments,
            "workspace": str(workspace.folder),
            "grants": [*workspace.grants],
            "studies": workspace.named_studies,
            "simulators": [*map(str, workspace.simulator_files)],
        }
        job = self._pool.start(request)
        in_background(partial(self._interrupt_when_paused, job))
        return await self._collect(context, job, deadline)

    async def _on_job(self, context: _Context, action: _JobAction, deadline: float) -> ToolOutput:
        if (job := self._pool.jobs.get(action.job)) is None:
            running = [str(each.number) for each in self._pool.jobs.values() if each.running]
            hint = f"The running ones are: {', '.join(running)}." if running else "None is running."
            raise InputError(f"There is no job {action.job}. {hint} Jobs end with their server.")
        if isinstance(action, StopJob) and job.running:
            with anyio.CancelScope(deadline=deadline + _REPLY_SECONDS):
                await to_thread.run_sync(job.stop, abandon_on_cancel=True)
            return ToolOutput(f"Job {job.number} ({job.tool}) was stopped.", {"job": job.number})
        if isinstance(output := await self._collect(context, job, deadline), Approval):
            raise InputError(f"{output.text} Call {job.tool} again, so that the user is asked.")
        return output

    async def _collect(
        self, context: _Context, job: BackgroundJob, deadline: float
    ) -> ToolOutput | Approval:
        """Wait until a job ends, its run has begun, or the time is up. A cancellation stops it."""
        reported = -1
        try:
            while job.running and not _run_of(job) and anyio.current_time() < deadline:
                if (status := job.status).get("done", -1) > reported:
                    reported, label = status["done"], status.get("phase")
                    await context.session.report_progress(reported, status["budget"], label)
                await anyio.sleep(_JOB_POLL_SECONDS)
        except anyio.get_cancelled_exc_class():
            in_background(job.stop)
            raise
        self._note_started_runs()
        return _output_of(job)

    def _note_started_runs(self) -> None:
        """Tell the workspace which job drives each run."""
        self._workspace.jobs = {
            run: job for job in self._pool.jobs.values() if (run := _run_of(job))
        }

    def _interrupt_when_paused(self, job: BackgroundJob) -> None:
        """Stop a job whose run is asked to pause, as by an amendment, during a long replication."""
        while not job.ended.wait(POLL_SECONDS):
            if (run := _run_of(job)) and (self._workspace.folder / run / PAUSE_FLAG).exists():
                job.ended.wait(_PAUSE_GRACE_SECONDS)
                job.stop()

    async def _ask(
        self, context: _Context, approval: Approval, deadline: float
    ) -> types.InputRequiredResult | None:
        """Return the question for the user. On an earlier protocol, ask it and await the answer."""
        elicitation = getattr(context.session.client_capabilities, "elicitation", None)
        if elicitation is None or (elicitation.url is not None and elicitation.form is None):
            raise InputError(
                f"{approval.text} Only the user can approve it, by starting the server again with "
                f"`--allow {approval.simulator}`."
            )
        message = f"{approval.text}\nAllow it? It runs with all of your own rights."
        if context.protocol_version < _INPUT_REQUIRED_VERSION:
            answer = None
            with anyio.CancelScope(deadline=deadline) as timer, contextlib.suppress(MCPError):
                answer = await context.session.elicit_form(
                    message, _APPROVAL_FORM, context.request_id
                )
            if timer.cancelled_caught:
                raise InputError(
                    f"The user has not yet said whether to allow {approval.simulator}, so nothing "
                    "was done. Call again to ask again."
                )
            self._apply_answer(approval, answer)
            return None
        self._open_questions[token := uuid.uuid4().hex] = approval
        form = types.ElicitRequestFormParams(message=message, requested_schema=_APPROVAL_FORM)
        requests: Json = {_QUESTION_ID: types.ElicitRequest(params=form)}
        return types.InputRequiredResult(input_requests=requests, request_state=token)

    def _apply_answer(self, approval: Approval, answer: object) -> None:
        """Store the approval if the answer is a yes, and otherwise raise InputError."""
        accepted = isinstance(answer, types.ElicitResult) and answer.action == "accept"
        if not accepted or (getattr(answer, "content", None) or {}).get("approve") is not True:
            raise InputError(f"The user did not approve {approval.simulator}. Nothing was done.")
        self._workspace.approve(approval.grants)


def _run_of(job: BackgroundJob) -> str | None:
    """Return the id of the run that a job drives, once that has begun."""
    run: str | None = job.status.get("started", {}).get("run")
    return run


def _output_of(job: BackgroundJob) -> ToolOutput | Approval:
    """Return what a job has come to so far. Raise InputError if it has failed or was stopped."""
    running, status = job.running, job.status
    if running and (run := _run_of(job)):
        return ToolOutput(
            f"{run} is running. Follow it with run_status, which can wait for it to end.",
            {"run": run, "status": "running"},
        )
    if running:
        count = f", with {status['done']} of {status['budget']} done" if "done" in status else ""
        return ToolOutput(
            f"{job.tool} is still running as job {job.number}{count}. Do not repeat the call. Wait "
            f"for its result with collect_job and job = {job.number}, or stop it with stop_job.",
            {"job": job.number, "status": "running", **status.get("started", {})},
        )
    if "approval" in status:
        return Approval(**status["approval"])
    if "result" in status:
        return ToolOutput(**status["result"])
    raise InputError(status["error"] or f"Job {job.number} ({job.tool}) was stopped.")


def serve(
    workspace: Workspace, input_stream: BinaryIO, output_stream: BinaryIO, wait: int
) -> NoReturn:
    """Serve on these streams until the client leaves, then pause every run and exit."""
    pool = JobPool(workspace.folder)
    handlers = _RequestHandlers(workspace, pool, wait)
    server: Server[Any] = Server(
        "simwright",
        version=version("simwright"),
        instructions=SHIPPED.render("mcp_instructions", wait=wait),
        on_list_tools=handlers.list_tools,
        on_call_tool=handlers.call_tool,
    )

    def shut_down(*_: object) -> NoReturn:
        pool.close()
        # The thread that reads the input cannot be interrupted, and would hold up a plain exit.
        os._exit(0)

    async def run_server() -> None:
        reader = anyio.wrap_file(io.TextIOWrapper(input_stream, "utf-8", "replace"))
        writer = anyio.wrap_file(io.TextIOWrapper(output_stream, "utf-8", newline="\n"))
        with contextlib.suppress(BrokenPipeError):
            async with stdio_server(reader, writer) as (incoming, outgoing):
                await server.run(incoming, outgoing, server.create_initialization_options())

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, shut_down)
    try:
        anyio.run(run_server)
    except BaseException:
        pool.close()
        raise
    shut_down()


def _as_mcp_tool(tool: StudyTool) -> types.Tool:
    spends = tool.effect == "spends"
    return types.Tool(
        name=tool.name,
        description=f"{tool.description} See show_plan first." if spends else tool.description,
        input_schema=tool.schema,
        annotations=types.ToolAnnotations(
            title=tool.name.replace("_", " ").capitalize(),
            read_only_hint=tool.effect == "reads",
            # Spending cannot be undone, whereas an amended study's earlier text is kept.
            destructive_hint=spends,
            idempotent_hint=tool.effect == "reads",
            open_world_hint=spends or tool.name == "discover_skeleton",
        ),
    )
