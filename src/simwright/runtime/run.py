"""`Run`, the read-only view of a stored run that the report, export, chat and MCP server share.

A *segment* takes a run from some position to a confirmed answer. A run starts with one, and gains
another whenever its study changes or it starts again after failing. The key of each record in the
journal begins with the index of the segment that wrote it.
"""

import contextlib
import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from simwright.agents.roles.replaced import UserRoles
from simwright.agents.user_prompts import restore_prompts
from simwright.core.answer import Answer, Estimate
from simwright.core.contract import Json, Request, Result
from simwright.core.errors import InputError
from simwright.core.labels import Labels, merged_labels
from simwright.core.problem import Problem
from simwright.core.usage import model_usage
from simwright.core.variables import Design
from simwright.core.wording import counted, fine_ranges
from simwright.prompts.loader import PromptSet
from simwright.runtime.execution.failed_folders import MAX_FOLDERS, kept_folders
from simwright.runtime.folder import read_journal, shell_quoted
from simwright.runtime.journal import Evaluation, Journal
from simwright.runtime.kind import Kind, kind_of_run
from simwright.runtime.output_changes import Change, Confirmed, as_answered
from simwright.runtime.spec import StudySpec

# The journal's name for the record of a segment.
SEGMENT = "leg"
# The records of a segment's running time and of its early stops, and the key of its search's stop.
CLOCK, STOP, SEARCH_STOP = "clock", "stop", "search"
_RESUME = "simwright resume DIR"
# A segment that only confirms writes these records anew, and the notes whose keys start like this.
_CONFIRMATION_RECORDS = ("answer", "confirmation")
_CONFIRMATION_NOTES = (
    "failed confirmations",
    "failed baseline",
    "baseline ",
    "identical",
    "capped",
    "unsettled",
    "groups",
)


class NotARun(InputError):
    """The journal belongs to a prompt experiment."""


class Segment(BaseModel):
    """A part of a run that may spend `size` replications from position `start`.

    `budget` is the run's total once the segment ends. Segments of one `revision` search the same
    problem in the same way, and an amendment begins the next revision.

    A segment with a `design` does not search, but only confirms that design. A segment that takes
    over from one of an earlier release keeps that one's shares of the budget, less the replications
    that are `carried_over`.
    """

    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    index: int
    start: int
    size: int
    budget: int
    revision: int = Field(default=0, alias="era")
    graph_version: int
    design: Design | None = None
    carried_over: int = 0


class Run:
    """A run as its journal has it. It writes nothing, and imports none of the user's code.

    Each part is read when it is first needed, and is then kept. To follow a run that is still
    going, open it again.
    """

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self.study = journal.get("study", "") or {}
        if not self.study:
            raise NotARun(
                "That folder holds an experiment, and not a run. `simwright experiment`, `resume`, "
                "`report` and `export` take it, and in Python `simwright.experiment`."
            )
        self.spec = StudySpec.model_validate(self.study["spec"])
        self.segments = [Segment.model_validate(s) for s in journal.all(SEGMENT).values()]
        self.segment = self.segments[-1]
        # Why the run stopped, in case the journal itself could not be written.
        self.stopped: Json | None = None
        self._changes: tuple[Estimate, dict[str, Change]] | None = None

    @classmethod
    @contextlib.contextmanager
    def open(cls, folder: Path) -> Iterator["Run"]:
        """Open a snapshot of the run in a folder, which another process may still be writing."""
        with read_journal(folder) as journal:
            yield cls(journal)

    @cached_property
    def kind(self) -> Kind:
        """The kind of study."""
        kind = kind_of_run(self.journal, self.spec)
        return kind.amended(self.spec) if len(self.segments) > 1 else kind

    def kind_under(self, spec: StudySpec) -> Kind:
        """Return the kind as it would be under an amended study."""
        return kind_of_run(self.journal, self.spec).amended(spec)

    @property
    def is_ask_and_tell(self) -> bool:
        """Whether the user supplies the results, so that the run calls no simulator."""
        return bool(self.study["told"])

    @property
    def unit(self) -> str:
        """What the run's budget counts, in the singular."""
        return self.kind.unit

    @cached_property
    def labels(self) -> Labels:
        """The label and the unit of each variable, output and risk measure."""
        problem = self.problem
        measures = [problem.with_objective(objective).measure for objective in problem.objectives]
        measures += [limit.measure for limit in problem.limits]
        stated, derived = Labels(self.spec.labels), {}
        for measure in filter(None, measures):
            words = replace(measure, output=stated.label(measure.output)).description
            unit = "" if measure.kind == "probability" else stated.unit(measure.output)
            derived[measure.text] = {"label": words, "unit": unit}
        return Labels(merged_labels(derived, stated.table)) if derived else stated

    @property
    def baseline(self) -> Design | None:
        """The design that the pick is compared with, if there is one."""
        return self.kind.compared_with(self.journal, self.spec)

    @property
    def spent(self) -> int:
        """How much of the budget has been spent."""
        return self.journal.tally().spent

    @cached_property
    def prompts(self) -> PromptSet:
        """The prompts that the run began with."""
        return restore_prompts(self.journal.get("prompts", ""))

    @cached_property
    def roles(self) -> UserRoles:
        """The roles that the user replaced, without their code."""
        return UserRoles.stored(self.journal)

    @cached_property
    def problem(self) -> Problem:
        """The problem that the run solves."""
        return self.kind.problem(self.spec)

    @cached_property
    def history(self) -> list[Result]:
        """The earlier results that the run was given."""
        rows = (self.journal.get("history", "") or {})["rows"]
        return [Result(Request(design), values=values) for design, values in rows]

    @cached_property
    def evaluations(self) -> dict[int, Evaluation]:
        """All of the run's replications, by position."""
        return self.journal.evaluations()

    def each_evaluation(self) -> Iterator[Evaluation]:
        """Yield the replications in order, without holding a long run's in memory."""
        if "evaluations" in vars(self):
            return iter(self.evaluations.values())
        return self.journal.each_evaluation()

    def results(self) -> list[Result]:
        """Return the history, and then the finished replications that the space has a place for."""
        problem, is_listed = self.problem, bool(self.kind.listed_designs)
        rows = (row for row in self.evaluations.values() if row.status != "pending")
        placed = (row for row in rows if is_listed or problem.space.can_place(row.design))
        return [*self.history, *(problem.with_failure_value(row.result) for row in placed)]

    def pending(self) -> list[Evaluation]:
        """Return the replications that were asked for and have no result yet."""
        return [row for row in self.each_evaluation() if row.status == "pending"]

    def has_worked(self, position: int) -> bool:
        """Return whether the replication at this position has succeeded."""
        return position in self.evaluations and self.evaluations[position].status == "ok"

    def records(self, name: str) -> dict[str, Json]:
        """Return the current segment's records of that name, by the rest of their keys.

        A segment that only confirms also has the records of how its design was picked.
        """
        records = self.journal.all(name)

        def written_by(segment: Segment) -> dict[str, Json]:
            prefix = f"{segment.index}/"
            return {k.removeprefix(prefix): v for k, v in records.items() if k.startswith(prefix)}

        if self.segment.design is None or name in _CONFIRMATION_RECORDS:
            return written_by(self.segment)
        earlier = written_by(self.searching_segment)
        if name == "note":
            earlier = {k: v for k, v in earlier.items() if not k.startswith(_CONFIRMATION_NOTES)}
        return earlier | written_by(self.segment)

    def records_of_revision(self, name: str) -> list[Json]:
        """Return the records of that name that were written since the last amendment."""
        indices = {str(s.index) for s in self.segments if s.revision == self.segment.revision}
        return [value for key, value in self.journal.each(name) if key.partition("/")[0] in indices]

    @property
    def searching_segment(self) -> Segment:
        """The latest segment that searched, and did not only confirm an earlier pick."""
        return next(segment for segment in reversed(self.segments) if segment.design is None)

    @property
    def status(self) -> str:
        """`finished`, `failed` or `paused`. A run that left no answer counts as paused."""
        return str(self._stored_answer().get("status", "paused"))

    def describe_spent(self) -> str:
        """Return such as `12 of 80`, or only `12` if time alone bounds the run."""
        return f"{self.spent} of {self.segment.budget}" if self.spec.has_budget else f"{self.spent}"

    @property
    def stopped_by(self) -> str | None:
        """The key that ended the latest search or its confirmation early, if any did."""
        stops = self.records(STOP)
        return next(
            (stop["reason"] for stop in (stops.get(SEARCH_STOP), *stops.values()) if stop), None
        )

    def answer(self, folder: Path | None = None) -> Answer:
        """Return the answer so far. Any advice on resuming names `folder`."""
        spec, usage = self.spec, model_usage(self.journal)
        fields = self._stored_answer() or {"status": "paused", "message": self._why_unfinished()}
        if "message" in fields:
            fields = fields | {"message": self.with_resume_advice(fields["message"], folder)}
        finished = fields["status"] == "finished"
        if finished:
            fields = fields | {"fine_ranges": fine_ranges(self.problem.space.variables)}
            fields["stopped_by"] = self.stopped_by
        statuses, schedule = self._count_replications()
        details = self.kind.answer_details(self.journal, spec, finished)
        notes = [*self.study["notes"], *(note["text"] for note in self.records("note").values())]
        notes += self.roles.notes(self.journal) if finished else []
        notes += self._note_on_failed_folders(folder) if folder and statuses["failed"] else []
        quoted = shell_quoted(folder) if folder else None
        answer = Answer(
            **fields,
            **details.fields,
            evaluations=statuses["ok"] + statuses["failed"],
            unit=self.unit,
            failures=statuses["failed"],
            failure_value=self.problem.failure_outputs.get(self.problem.output),
            model_calls=usage.calls,
            cost=usage.cost,
            objective=spec.objective,
            measure=self.problem.measure.description if self.problem.measure else "",
            direction="maximize" if spec.maximize and not spec.minimize else "minimize",
            schedule=schedule,
            fallbacks=self.journal.count("fallback"),
            notes=[*notes, *details.notes, *([] if finished else self._earlier_answer())],
        )
        changes = self.output_changes(answer)
        facts = replace(
            details.facts,
            folder=quoted,
            ask_and_tell=self.is_ask_and_tell,
            labels=self.labels,
            baseline=self.baseline,
            baseline_breaks=self.baseline_breaks(answer),
            differences={name: c.difference for name, c in changes.items() if c.difference},
        )
        outputs = {name: change.pick for name, change in changes.items()}
        return answer.model_copy(update={"outputs": outputs}).with_summary_facts(facts)

    def baseline_breaks(self, answer: Answer) -> list[str]:
        """Return those of the answer's limits that the baseline clearly breaks."""
        limits, noted = (verdict.constraint for verdict in answer.constraints), self.records("note")
        return [limit for limit in limits if f"baseline {limit}" in noted]

    def output_changes(self, answer: Answer) -> dict[str, Change]:
        """Return each output's mean at the pick of the run's `answer`, and at any baseline."""
        if answer.design is None or answer.estimate is None:
            return {}
        if self._changes is None or self._changes[0] != answer.estimate:
            facts = Confirmed(self.journal, self.problem, answer, answer.design, self.baseline)
            self._changes = answer.estimate, as_answered(self.kind.estimate_outputs(facts), answer)
        return dict(self._changes[1])

    def with_resume_advice(self, message: str, folder: Path | None) -> str:
        """Replace the message's `simwright resume DIR` with the way to go on with this run."""
        if _RESUME not in message:
            return message
        if folder and self.spec.model and self.spec.model.chat_model:
            call = "Study.ask" if self.is_ask_and_tell else "simwright.resume"
            message += (
                f"\nOnly Python has this run's chat model, so give any new cap to {call} there, as "
                'in model={"chat_model": model, "max_calls": N}.'
            )
        if folder:
            command = "ask" if self.is_ask_and_tell else "resume"
            return message.replace(_RESUME, f"simwright {command} {shell_quoted(folder)}")
        if self.is_ask_and_tell:
            return f"{message}\nFrom Python, call `ask` again instead."
        return f"{message}\nThis run was given no `out` folder, so it cannot be resumed."

    def _note_on_failed_folders(self, folder: Path) -> list[str]:
        kept = [path for at, path in kept_folders(folder).items() if not self.has_worked(at)]
        if not kept:
            return []
        note = f"The files of {counted(len(kept), 'failed replication')} are in {kept[0].parent}."
        if len(kept) >= MAX_FOLDERS:
            note += " No more are kept until you delete some."
        return [note]

    def _stored_answer(self) -> Json:
        return self.stopped or self.journal.get("answer", f"{self.segment.index}/") or {}

    def _why_unfinished(self) -> str:
        if not self.is_ask_and_tell:
            return f"The run has not finished. If it is no longer running, run `{_RESUME}`."
        if waiting := len(self.pending()):
            return f"The study waits to be told of {counted(waiting, 'pending trial')}."
        return f"The study has more trials to ask for. Run `{_RESUME}`."

    def _count_replications(self) -> tuple[Counter[str], str]:
        """Return the replications by status, and the schedule that the latest search followed."""
        first = 0 if self.kind.continues_search else self.searching_segment.start
        statuses = Counter[str]()
        stages: list[list[Any]] = []
        for row in self.each_evaluation():
            statuses[row.status] += 1
            searched = row.phase in ("explore", "search") and row.status != "pending"
            if searched and row.position >= first:
                if not stages or stages[-1][0] != row.method:
                    stages.append([row.method, 0])
                stages[-1][1] += 1
        return statuses, ",".join(f"{method}:{count}" for method, count in stages)

    def _earlier_answer(self) -> list[str]:
        """Return a note on the last confirmed answer, if it still applies."""
        answers = [a for a in self.records_of_revision("answer") if a.get("status") == "finished"]
        if not (answers and (estimate := answers[-1].get("estimate"))):
            return []
        return [
            f"The last confirmed answer still stands: {json.dumps(answers[-1]['design'])}, at "
            f"{estimate['mean']:.6g} (95% interval {estimate['low']:.6g} to "
            f"{estimate['high']:.6g})."
        ]
