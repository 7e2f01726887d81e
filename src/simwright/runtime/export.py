"""Replications as a table, which also serves as a later study's history."""

from collections.abc import Collection
from typing import Any, TextIO

from simwright.core.problem import Problem
from simwright.runtime.journal import Evaluation
from simwright.runtime.tables.writer import write_csv


def write_evaluations(stream: TextIO, problem: Problem, rows: Collection[Evaluation]) -> None:
    """One line per replication, numbered from 1. A pending one has its outputs left empty."""
    outputs = [*problem.targets, *(name for row in rows for name in row.outputs)]
    theirs = list(dict.fromkeys([*problem.space.columns, *outputs]))

    def ours(**cells: Any) -> dict[str, Any]:
        return {f"run.{name}" if name in theirs else name: cell for name, cell in cells.items()}

    def line(row: Evaluation) -> dict[str, Any]:
        return {
            **row.outputs,
            **problem.space.flatten(row.design),
            **ours(replication=row.position + 1, phase=row.phase, method=row.method, seed=row.seed),
            **ours(
                status=None if row.status == "pending" else row.status,
                seconds=round(row.seconds, 6) or None,
                error=row.error and row.error.partition("\n")[0],
            ),
        }

    before = ours(replication=0, phase=0, method=0, seed=0, status=0)
    write_csv(stream, [*before, *theirs, *ours(seconds=0, error=0)], map(line, rows))
