"""How a run stands, as a tool's outcome."""

import re
from pathlib import Path

from simwright.core.answer import Answer
from simwright.core.contract import Json
from simwright.graphs.toolbox.stored_run import is_running, unit_of
from simwright.graphs.toolbox.tool import Outcome
from simwright.graphs.toolbox.workspace import Workspace
from simwright.report.summary import summarise
from simwright.runtime.folder import REPORT

_MOST_MESSAGE = 1500
_COMMANDS = {
    r"`simwright resume [^`]*--budget[^`]*`": "extend_run with confirm",
    r"[Rr]un `simwright resume [^`]*`": "use resume_run",
}
_FIELDS = "status design feasible objective direction estimate constraints baseline gain"


def status_of(workspace: Workspace, folder: Path) -> Outcome:
    """The run's progress if it is going, and otherwise its answer so far."""
    name, running = workspace.id_of(folder), is_running(workspace, folder)
    job = workspace.background.jobs.get(name) if workspace.background else None
    news = job.news if job else {}
    with workspace.record(folder) as record:
        if running:
            spent, budget = record.journal.tally().phases.total(), record.leg.budget
            doing = f" {news['phase']}." if "phase" in news else ""
            return Outcome(
                f"{name} is running: {spent} of {budget} {unit_of(record)} are done.{doing}",
                {"run": name, "status": "running", "evaluations": spent, "budget": budget},
            )
        outcome = outcome_of(workspace, folder, record.answer(folder))
    if error := news.get("error"):
        text = f"{outcome.text}\nIt could not go on. {error[:_MOST_MESSAGE]}"
        return Outcome(text, outcome.data | {"error": error[:_MOST_MESSAGE]})
    return outcome


def outcome_of(workspace: Workspace, folder: Path, answer: Answer) -> Outcome:
    """The answer, with the run's id and its report's."""
    name = workspace.id_of(folder)
    data: Json = answer.model_dump(mode="json", include={*_FIELDS.split(), "evaluations"})
    lines = [f"Run {name}:", summarise(answer), answer.message[:_MOST_MESSAGE]]
    if (folder / REPORT).exists():
        data["report"] = f"{name}/{REPORT}"
        lines.append(f"Report: {data['report']}")
    text = in_tools_terms("\n".join(filter(None, lines)))
    return Outcome(text, {"run": name, "schedule": answer.schedule, **data})


def in_tools_terms(text: str) -> str:
    """The text, with its advice about commands turned into advice about tools."""
    for command, tool in _COMMANDS.items():
        text = re.sub(command, tool, text)
    return text
