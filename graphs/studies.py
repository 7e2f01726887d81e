"""Starts and resumes whole studies, and leaves their folders in order however they end.

A study is a generator that holds the run open, and stops before each node of its kind's workflow.
The study's graph, from `graphs/stepwise.py`, takes it through those steps.

One replication of `sw.optimize` passes through `start_steps` and `_segment_steps` here, then a node
of the kind's workflow, `Driver.advance`, `SimulatorEvaluator`, a `Runner`, and `replicate`,
which calls the simulator. The driver then writes its row with `Journal.put_evaluation`.
"""

import contextlib
import json
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from typing_extensions import TypedDict

from simwright.agents.models.tracing import user_tracing
from simwright.agents.roles.replaced import UserRoles
from simwright.core.answer import Answer
from simwright.core.chat_models import ChatModels
from simwright.core.contract import Json, Simulator
from simwright.core.errors import InputError, RunPaused, SimulatorError
from simwright.core.world import World
from simwright.graphs.reviews import check_late_reply
from simwright.graphs.run import ActiveRun, Reviewer, graph_of, open_driver
from simwright.graphs.workflow import NextStep
from simwright.runtime import amending
from simwright.runtime.activity import ActivityRecorder
from simwright.runtime.execution.factory import open_runner
from simwright.runtime.execution.jobs import Runner
from simwright.runtime.folder import (
    RESULT,
    check_unused,
    locked_journal,
    new_journal,
    shell_quoted,
    write_atomically,
)
from simwright.runtime.journal import Journal
from simwright.runtime.kind import Setup
from simwright.runtime.predicates import keep_ruled_out
from simwright.runtime.progress import CombinedProgress, Progress
from simwright.runtime.resuming import extending_keys, relabel, reopen
from simwright.runtime.run import Run
from simwright.runtime.segments import begin_run, continue_run, plan_resume
from simwright.runtime.simulator_watch import watch_simulator
from simwright.runtime.simulators import require_simulator
from simwright.runtime.snapshot import public_answer
from simwright.runtime.spec import StudySpec
from simwright.runtime.written_choices import with_written_choices

if TYPE_CHECKING:
    from langchain_core.runnables import RunnableConfig

StudySteps = Generator[NextStep, None, Answer]


class Interrupted(KeyboardInterrupt):
    """Raised for Ctrl-C once the run has paused. `answer` says how to resume it."""

    def __init__(self, answer: Answer) -> None:
        super().__init__(answer.message)
        self.answer = answer


def describe_plan(setup: Setup) -> list[str]:
    """Return what the study is after and what it will spend, with one sentence on each line."""
    return [*graph_of(setup).describe(setup), *setup.notes]


def start_study(
    setup: Setup,
    folder: Path | None,
    progress: Progress,
    scheduler: Any = None,
    config: "RunnableConfig | None" = None,
) -> Answer:
    """Run a new study to its answer. With no folder, nothing is written."""
    steps = partial(start_steps, setup, folder, scheduler=scheduler)
    return _run_in_graph(setup.kind.graph, steps, progress, config)


def start_steps(
    setup: Setup,
    folder: Path | None,
    progress: Progress,
    *,
    scheduler: Any = None,
    reviewer: Reviewer | None = None,
) -> StudySteps:
    """Open a new study, stop before each of its steps, and return its answer."""
    if setup.kind.calls_simulator:
        require_simulator(setup.simulator)
    if folder:
        check_unused(folder)
    for line in describe_plan(setup):
        progress.say(line)
    with open_study_runner(setup, scheduler) as runner:
        if runner and setup.problem.descent.samples:
            with user_tracing():
                setup.kind.try_simulator(setup, runner)
        with new_journal(folder, lambda draft: begin_run(draft, setup, folder)) as journal:
            return (yield from _segment_steps(setup, journal, folder, runner, progress, reviewer))


def check_simulator(setup: Setup) -> list[str]:
    """Try a sampled simulator on a few samples. Raises `InputError`, or returns any warning."""
    if not setup.problem.descent.samples:
        return []
    with open_study_runner(setup) as runner:
        return setup.kind.try_simulator(setup, runner) if runner else []


def create_study(setup: Setup, folder: Path) -> None:
    """Make a run that has spent nothing, which `resume_study` can then start in any process."""
    if setup.kind.calls_simulator:
        require_simulator(setup.simulator)
    check_simulator(setup)
    with new_journal(folder, lambda draft: begin_run(draft, setup, folder)):
        pass


def resume_study(
    folder: Path,
    overrides: Mapping[str, Any],
    progress: Progress,
    *,
    config: "RunnableConfig | None" = None,
    **options: Any,
) -> Answer:
    """Continue a run to its answer. `options` are those of `resume_steps`."""
    with Run.open(folder) as run:
        # An amendment may change the kind of study, as one that adds an objective does.
        changes = amending.waiting(run)
        spec = StudySpec.model_validate(run.study["spec"] | changes)
        kind = run.kind_under(spec) if changes else run.kind
    steps = partial(resume_steps, folder, overrides, **options)
    return _run_in_graph(kind.graph, steps, progress, config)


def resume_steps(
    folder: Path,
    overrides: Mapping[str, Any],
    progress: Progress,
    *,
    simulator: Simulator | World | None = None,
    scheduler: Any = None,
    accept_changes: bool = False,
    wait: float = 0,
    roles: UserRoles | None = None,
    reviewer: Reviewer | None = None,
    chat_models: ChatModels | None = None,
) -> StudySteps:
    """Open a run again. A finished one is left as it is, unless its budget or its study changes.

    If another process has the run, it is given `wait` seconds to leave it.
    """
    with locked_journal(folder, wait) as journal:
        run = Run(journal)
        if run.is_ask_and_tell:
            raise InputError(
                f"{folder} is driven by ask and tell. Run `simwright ask {shell_quoted(folder)}`."
            )
        changes = amending.waiting(run)
        changed = [*changes, *extending_keys(run, overrides)]
        unchanged = overrides.get("budget") in (None, run.segment.budget) and not changed
        if run.status == "finished" and unchanged and overrides.get("confirm") is None:
            check_late_reply(run, reviewer)
            if relabel(run, folder, overrides.get("labels")):
                journal.put("study", "", run.study)
            yield NextStep(None, {})
            return publish(run, folder)
        setup, study, messages = reopen(
            run,
            folder,
            overrides,
            simulator,
            accept_changes=accept_changes,
            changes=changes,
            chat_models=chat_models,
        )
        require_user_code(setup, folder, "resume")
        setup = replace(setup, roles=run.roles.continued_by(roles or UserRoles()))
        setup, segment = plan_resume(run, setup, changed)
        for message in messages:
            progress.say(message)
        with open_study_runner(setup, scheduler) as runner:
            continue_run(run, setup, study, segment)
            return (yield from _segment_steps(setup, journal, folder, runner, progress, reviewer))


def require_user_code(setup: Setup, folder: Path, command: str) -> None:
    """Raise `InputError` if only the program that started the run has its simulator."""
    if setup.kind.user_code(setup) is None:
        noun = setup.kind.simulator_noun
        argument = "simulate" if setup.kind.calls_simulator else noun
        raise InputError(
            f"{folder} was started from Python, which alone has its {noun}. "
            f"Call simwright.{command}({str(folder)!r}, {argument}) there."
        )


def publish(run: Run, folder: Path | None) -> Answer:
    """Return the answer so far, and write it to the folder with its report."""
    # A full disk must not keep the answer from the user.
    with contextlib.suppress(RunPaused):
        keep_ruled_out(run)
    answer = public_answer(run, folder)
    if folder:
        from simwright.report.page import write_report
        from simwright.report.presenter import presenter_of

        try:
            write_atomically(folder / RESULT, answer.model_dump_json(indent=2) + "\n")
            if answer.status == "finished":
                presenter_of(run).write_files(folder)
            write_report(run, folder)
        except OSError as error:
            note = f"The result and report could not be written to {folder}: {error.strerror}."
            return answer.model_copy(update={"notes": [*answer.notes, note]})
    return answer


@contextlib.contextmanager
def open_study_runner(setup: Setup, scheduler: Any = None) -> Iterator[Runner | None]:
    """Open the runner of the study's simulator. Yield None if the study calls none."""
    spec = setup.spec
    if not setup.kind.calls_simulator:
        if scheduler is not None:
            raise InputError(
                "This study runs in one process, so it takes no scheduler. model.concurrency sets "
                "how many calls are made at once."
            )
        yield None
        return
    with open_runner(
        require_simulator(setup.simulator),
        setup.problem.targets,
        workers=spec.workers,
        timeout=spec.simulator.timeout,
        scheduler=scheduler,
    ) as runner:
        yield with_written_choices(runner, setup.problem.space, setup.simulator)


def _segment_steps(
    setup: Setup,
    journal: Journal,
    folder: Path | None,
    runner: Runner | None,
    progress: Progress,
    reviewer: Reviewer | None,
) -> StudySteps:
    """Take the journal's last segment through the kind's workflow, and publish how it ended."""
    run, graph = Run(journal), graph_of(setup)
    run.problem, run.history, run.kind = setup.problem, setup.history, setup.kind
    activity = ActivityRecorder(folder, graph.WORKFLOW.outline, setup.spec.workers)
    progress = CombinedProgress(progress, activity)
    try:
        with (
            watch_simulator(setup, run, runner) as watched,
            open_driver(setup, run, watched, progress) as driver,
        ):
            active = ActiveRun(setup, run, driver, progress)
            active.reviewer = reviewer or active.reviewer
            with graph.open_graph(active) as start:
                state = yield from graph.WORKFLOW.steps(start, activity.enter)
            driver.sort_rows()
        yield NextStep(None, state)
        progress.phase("Writing the report" if folder else "Done")
    except (SimulatorError, RunPaused) as error:
        status = "failed" if isinstance(error, SimulatorError) else "paused"
        answer = _stop(run, folder, status, str(error))
    except KeyboardInterrupt:
        if folder is None:
            raise
        message = "The run was interrupted. To go on, run `simwright resume DIR`."
        raise Interrupted(_stop(run, folder, "paused", message)) from None
    else:
        return publish(run, folder)
    yield NextStep(None, {})
    return answer


class _NoInput(TypedDict):
    """The study is given with the call, and not in the graph's input."""


class StudyOutput(TypedDict, total=False):
    """`answer` is the JSON of `result.json`. `run_folder` is None if nothing was written."""

    answer: dict[str, Any] | None
    run_folder: str | None


def _run_in_graph(
    module: str,
    open_steps: Callable[[Progress], StudySteps],
    progress: Progress,
    config: "RunnableConfig | None",
) -> Answer:
    """Run a study through its graph, on this thread and with no checkpointer."""
    answers = []

    def steps(stream: Progress) -> Generator[NextStep, None, Json]:
        answers.append((yield from open_steps(CombinedProgress(progress, stream))))
        return {"answer": json.loads(answers[0].model_dump_json())}

    _graph_of_kind(module).invoke({}, config, context=steps, owns_process=True)
    return answers[0]


@cache
def _graph_of_kind(module: str) -> Any:
    """Return the graph of a kind of study. Each call gives its own study as the context."""
    from simwright.graphs.stepwise import build_stepwise

    workflow = import_module(module).WORKFLOW
    builder = build_stepwise(workflow, lambda o: o.context(o.progress), _NoInput, StudyOutput)
    return builder.compile(checkpointer=False, name="study")


def _stop(run: Run, folder: Path | None, status: str, message: str) -> Answer:
    """Journal why the run stopped without an answer, and publish that."""
    run.stopped = {"status": status, "message": message}
    # The journal itself may have failed. Without this record, the run reads as paused.
    with contextlib.suppress(RunPaused):
        run.journal.put("answer", f"{run.segment.index}/", run.stopped)
    # An interrupt can come after a row is journalled and before it is cached, so reread them.
    vars(run).pop("evaluations", None)
    return publish(run, folder)
