"""Stops a run for a person to review a value, and keeps what they decide.

A node calls `review`. If the journal has no decision and the user asked to stop there, that raises
`ReviewNeeded`, which the study's graph turns into an `interrupt`. The node later runs again with
the reply. Decisions are journalled, so any resume keeps them, with or without a graph.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from simwright.core.contract import Json
from simwright.core.errors import InputError
from simwright.graphs.run import ActiveRun, Reviewer
from simwright.runtime.run import Run

_DECISION = "decision"
_YES = ("yes", "y", "ok", "accept", "approve", "continue")


class ReviewNeeded(Exception):
    """The run waits for a person. `question` is the value of the interrupt."""

    def __init__(self, question: Json) -> None:
        super().__init__(question["question"])
        self.question = question


@dataclass(frozen=True)
class Proposed:
    """A value under review, which is shown and edited under `key`, beside some `facts`.

    `check` returns an edit in the form of `value`, or raises `InputError`.
    """

    key: str
    value: Any
    check: Callable[[Any], Any]
    question: str
    facts: Json


def review(run: ActiveRun, name: str, propose: Callable[[], Proposed]) -> Any:
    """Return a person's edit of the value called `name`, or None if the run keeps its own.

    `propose` is called only if someone is asked. A segment asks about each name once.
    """
    key, (answered, reply) = run.context(name).key, run.reviewer.reply or ("", None)
    decision = run.journal.get(_DECISION, key)
    # A resume without the graph may have gone past this point, and so accepted the value.
    if decision or max(run.driver.rows, default=-1) >= run.driver.position:
        if answered == name:
            check_late_reply(run.record, run.reviewer)
        return decision["edit"] if decision else None
    if name not in run.reviewer.pause_at:
        return None
    run.driver.save_running()
    proposed = propose()
    question = {"review": name, "question": proposed.question, proposed.key: proposed.value}
    question |= proposed.facts
    if answered != name:
        raise ReviewNeeded(question)
    try:
        edit = _read_reply(proposed, reply, question)
    except InputError as error:
        raise ReviewNeeded(question | {"error": str(error)}) from None
    with run.journal.transaction():
        run.keep(_DECISION, name, {"name": name, "edit": edit, "reply": reply})
        if edit is not None:
            run.keep("note", f"edited {name}", {"text": f"A person edited the {name} in this run."})
    return edit


def check_late_reply(run: Run, reviewer: Reviewer | None) -> None:
    """Raise `InputError` if a reply differs from the decision that the run has gone on with."""
    if reviewer and reviewer.reply:
        name, reply = reviewer.reply
        decision = run.records(_DECISION).get(name, {"edit": None, "reply": True})
        if reply != decision["reply"] and not (_accepts(reply) and decision["edit"] is None):
            raise InputError(
                f"The run has already gone on with another decision on its {name}, and what it has "
                "paid for cannot be undone. To try this one, call the graph with a new input. To "
                "get the run's own answer, call simwright.resume with its run_folder."
            )


def latest_edit(run: ActiveRun, name: str) -> Any:
    """Return the last edit of that name since the study was amended, or None if there is none."""
    decisions = reversed(run.record.records_of_revision(_DECISION))
    return next((d["edit"] for d in decisions if d["name"] == name and d["edit"]), None)


def _accepts(reply: Any) -> bool:
    return reply is True or (isinstance(reply, str) and reply.strip().casefold() in _YES)


def _read_reply(proposed: Proposed, reply: Any, question: Json) -> Any:
    """Return the checked edit, or None if nothing changes. It may be bare or under its key."""
    if _accepts(reply):
        return None
    if isinstance(reply, Mapping) and proposed.key in reply:
        if unknown := reply.keys() - {*question, "error"}:
            raise InputError(
                f"The reply cannot have {min(unknown)!r:.60}. Give only {proposed.key}."
            )
        reply = reply[proposed.key]
    edit = proposed.check(reply)
    return None if edit == proposed.value else edit
