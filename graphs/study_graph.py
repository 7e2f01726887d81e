"""The graph of a whole study, as a user holds it. `graphs/stepwise.py` describes its shape."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from simwright.core.contract import Simulator
from simwright.core.errors import InputError, SimulatorError, suggest
from simwright.core.world import World
from simwright.graphs.public import PublicBuilder
from simwright.graphs.run import Reviewer, graph_of
from simwright.graphs.stepwise import Opening, Steps, build_stepwise
from simwright.graphs.studies import StudyOutput, StudySteps, resume_steps, start_steps
from simwright.graphs.study_source import StudyChanges, StudySource
from simwright.runtime.kind import Setup
from simwright.runtime.predicates import predicates_of
from simwright.runtime.progress import CombinedProgress, ProgressOption, show_progress


@dataclass(frozen=True)
class StudyGraph:
    """A study, and all that its graph needs to start or to resume a run of it.

    `simulator` is the object that was passed from Python. `resupplied` holds the keys that a resume
    takes from this graph, and not from the journal, so that a cap can be raised or a server moved.
    """

    source: StudySource
    simulator: Simulator | World | None
    resupplied: Mapping[str, Any]
    pause_at: tuple[str, ...]
    scheduler: Any
    progress: ProgressOption
    accept_changes: bool

    def builder(self) -> PublicBuilder:
        """Wire the graph. Raises `InputError` if the study cannot stop where it is asked to."""
        setup = self.source.setup
        module = graph_of(setup)
        reviews = getattr(module, "REVIEWS", {})
        for name in self.pause_at:
            if name not in reviews:
                hint = suggest(name, reviews) if reviews else "It has nothing to review."
                raise InputError(
                    f"pause_at: a study of the kind {setup.kind.name} cannot stop at {name!r:.60}. "
                    f"{hint}"
                )
        reviewed = [node for name in self.pause_at for node in reviews[name]]
        return build_stepwise(module.WORKFLOW, self._steps, StudyChanges, StudyOutput, reviewed)

    def _steps(self, opening: Opening) -> Steps:
        if self.pause_at and opening.thread is None:
            raise InputError(
                "pause_at needs a checkpointer, on this graph or on its parent, and a thread. Give "
                'checkpointer=InMemorySaver(), and call with {"configurable": {"thread_id": "1"}}.'
            )
        reviewer = Reviewer(self.pause_at, opening.reply)
        with show_progress(self.progress) as display:
            opening.progress = progress = CombinedProgress(display, opening.progress)

            def start(setup: Setup, folder: Path | None) -> StudySteps:
                return start_steps(
                    setup, folder, progress, scheduler=self.scheduler, reviewer=reviewer
                )

            def resume(folder: Path) -> StudySteps:
                setup = self.source.setup
                return resume_steps(
                    folder,
                    {
                        **self.resupplied,
                        "approximation": setup.passed_approximation,
                        "constraints": predicates_of(setup.spec),
                    },
                    progress,
                    simulator=self.simulator,
                    scheduler=self.scheduler,
                    accept_changes=self.accept_changes,
                    roles=setup.roles,
                    reviewer=reviewer,
                    chat_models=setup.spec.model.chat_models if setup.spec.model else None,
                )

            answer = yield from self.source.run(opening, start, resume)
            progress.conclude(answer.notes)
        if answer.status == "failed":
            raise SimulatorError(answer.message)
        return {"answer": json.loads(answer.model_dump_json())}
