"""Replications as a table, which also serves as a later study's history; and a world's moves.

A world's tables are written a round at a time, since a run may have any number of them.
"""

import json
from collections.abc import Collection, Iterable, Iterator
from typing import Any, TextIO

from simwright.core.contract import Json
from simwright.core.problem import Problem
from simwright.core.rounds import CAST, ROUND
from simwright.runtime.journal import Evaluation, Journal
from simwright.runtime.tables.writer import write_csv


def write_evaluations(stream: TextIO, problem: Problem, rows: Collection[Evaluation]) -> None:
    """One line per replication, numbered from 1. A pending one has its outputs left empty."""
    theirs = _their_columns(problem, rows)
    lines = (_line(problem, row, theirs, replication=row.position + 1) for row in rows)
    write_csv(stream, _columns(theirs, "replication", "phase"), lines)


def write_rounds(stream: TextIO, problem: Problem, journal: Journal) -> None:
    """One line per round, numbered from 1. A failed round has no branch."""
    theirs = _their_columns(problem, journal.each_evaluation())
    lines = (
        _line(problem, row, theirs, round=row.position + 1, branch=played.get("branch"))
        for row, played in _rounds(journal)
    )
    write_csv(stream, _columns(theirs, "round", "phase", "branch"), lines)


def write_transcript(stream: TextIO, problem: Problem, journal: Journal) -> None:
    """One line per move, in the order played. A column that its role lacks is left empty."""
    roles = (journal.get(CAST, "") or {})["world"]["roles"].values()
    # What a role alone is shown has the same keys in every round.
    _, first = next(journal.each(ROUND), ("", {"moves": {}}))
    parts = [
        *(f"attribute.{name}" for role in roles for name in role["attributes"]),
        *(f"own.{name}" for move in first["moves"].values() for name in move.get("own", ())),
        *(f"action.{name}" for role in roles for name in role["actions"]),
    ]
    theirs = problem.space.columns
    taken = set(theirs)

    def lines() -> Iterator[dict[str, Any]]:
        for row, played in _rounds(journal):
            place = {"round": row.position + 1, "phase": row.phase, "branch": played.get("branch")}
            shared = problem.space.flatten(row.design) | _ours(taken, place)
            for agent, move in played.get("moves", {}).items():
                yield shared | _ours(taken, _move_cells(agent, move))

    before = _ours(taken, dict.fromkeys(["round", "phase", "branch"]))
    after = ["agent", "role", "persona", *parts, "reason", "by", "clipped", "fallback"]
    write_csv(stream, [*before, *theirs, *_ours(taken, dict.fromkeys(after))], lines())


def _rounds(journal: Journal) -> Iterator[tuple[Evaluation, Json]]:
    """Each round with its record, which is looked up since records may be stored out of order."""
    for row in journal.each_evaluation():
        yield row, journal.get(ROUND, str(row.position)) or {}


def _move_cells(agent: str, move: Json) -> dict[str, Any]:
    cells = {key: move.get(key) for key in ("role", "persona", "reason", "by", "fallback")}
    cells |= {"agent": agent, "clipped": " ".join(move.get("clipped", ()))}
    for part, prefix in (("attributes", "attribute"), ("own", "own"), ("action", "action")):
        for name, value in move.get(part, {}).items():
            nested = isinstance(value, dict | list)
            cells[f"{prefix}.{name}"] = json.dumps(value, ensure_ascii=False) if nested else value
    return cells


def _their_columns(problem: Problem, rows: Iterable[Evaluation]) -> dict[str, None]:
    outputs = dict.fromkeys(name for row in rows for name in row.outputs)
    return dict.fromkeys([*problem.space.columns, *problem.targets]) | outputs


def _ours(theirs: Collection[str], cells: dict[str, Any]) -> dict[str, Any]:
    """Simwright's own cells, renamed where the study has taken a name."""
    return {f"run.{name}" if name in theirs else name: cell for name, cell in cells.items()}


def _columns(theirs: Collection[str], *first: str) -> list[str]:
    before = _ours(theirs, dict.fromkeys([*first, "method", "seed", "status"]))
    return [*before, *theirs, *_ours(theirs, dict.fromkeys(["seconds", "error"]))]


def _line(problem: Problem, row: Evaluation, theirs: Collection[str], **place: Any) -> Json:
    cells = {
        "phase": row.phase,
        "method": row.method,
        "seed": row.seed,
        "status": None if row.status == "pending" else row.status,
        "seconds": round(row.seconds, 6) or None,
        "error": row.error and row.error.partition("\n")[0],
    }
    return row.outputs | problem.space.flatten(row.design) | _ours(theirs, place | cells)
