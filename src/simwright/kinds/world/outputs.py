"""The rounds that a world's answer rests on, and each output's estimate from them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from simwright.core.answer import Estimate
from simwright.core.arrays import Floats
from simwright.core.contract import Request, Result
from simwright.core.problem import Problem
from simwright.core.rounds import CAST
from simwright.core.variables import Design
from simwright.runtime.journal import Evaluation, Journal
from simwright.runtime.output_changes import Change, estimate_changes, output_names
from simwright.tools.confirmation.long_runs import RoundOutputs, estimate_long_runs

# Each result costs the estimators time, so more independent rounds than this are pooled in batches.
MAX_RESULTS = 500


@dataclass(frozen=True)
class RoundSample:
    """The rounds of a design and then of any baseline, each in order of run and then of round.

    The rounds are `independent` if none starts in a state that another has left.
    """

    designs: Sequence[Design]
    rows: Sequence[Sequence[Evaluation]]
    shape: tuple[int, int]
    independent: bool

    def outputs(self, names: Sequence[str]) -> list[RoundOutputs]:
        """Return each design's values of these outputs. They are NaN where a round has none."""
        sides = []
        for design, rows in zip(self.designs, self.rows, strict=True):
            values = {n: self.by_run(row.outputs.get(n, np.nan) for row in rows) for n in names}
            sides.append(
                RoundOutputs(design, values, next((r.error for r in rows if r.error), None))
            )
        return sides

    def of_design(self) -> "RoundSample":
        """Return the sample without its baseline."""
        return replace(self, designs=self.designs[:1], rows=self.rows[:1])

    def by_run(self, values: Iterable[float]) -> Floats:
        """Return a value for each of one design's rows as an array [run, round]."""
        return np.resize(np.fromiter(values, float), self.shape)


def confirming_sample(journal: Journal, design: Design, baseline: Design | None) -> RoundSample:
    """Return the rounds of the latest confirmation."""
    *_, plan = journal.all("confirmation").values()
    designs, shape = [design, *([baseline] if baseline else [])], (plan["runs"], plan["rounds"])
    rows = list(islice(journal.each_evaluation(plan["start"]), shape[0] * shape[1] * len(designs)))
    if baseline == design:
        # Both sides played the same design on the same seeds.
        rows = list({row.seed: row for row in rows}.values())
    independent = (journal.get(CAST, "") or {})["world"]["one_shot"] or plan["rounds"] == 1
    sides = [[row for row in rows if row.design == each] for each in designs]
    return RoundSample(designs, sides, shape, independent)


def estimate_outputs(problem: Problem, sample: RoundSample) -> dict[str, Change]:
    """Estimate the outputs in the way that a confirmation estimates the objective."""
    names = output_names(problem, (row.outputs for rows in sample.rows for row in rows))
    sides = sample.outputs(names)
    if sample.shape == (1, 1):
        values = {name: [side.values[name] for side in sides] for name in names}
        return {n: change for n in names if (change := single_round_change(values[n]))}
    if sample.independent:
        picked, *others = (_run_means(side, sample.shape[0]) for side in sides)
        rival = others[0] if others else []
        pairs = list(zip(picked, rival, strict=False))
        return estimate_changes(problem, names, picked, rival, pairs)
    changes = {name: long_run_change(problem, sides, name) for name in names}
    return {name: change for name, change in changes.items() if change}


def long_run_change(problem: Problem, sides: Sequence[RoundOutputs], name: str) -> Change | None:
    """Estimate one output's long-run value, unless fewer than two rounds have it."""
    found = estimate_long_runs(Problem(problem.space, name, maximize=True), sides)
    return Change(found.estimate, found.baseline, found.gain) if found.estimate else None


def single_round_change(sides: Sequence[Floats]) -> Change | None:
    """Return the values of one round, in which there is no interval to have confidence in."""
    value, *rivals = (float(side.item()) for side in sides)
    values = [value, rivals[0], value - rivals[0]] if rivals and np.isfinite(rivals[0]) else [value]
    exact = (Estimate(mean=v, low=v, high=v, confidence=0, replications=1) for v in values)
    return Change(*exact) if np.isfinite(value) else None


def _run_means(side: RoundOutputs, runs: int) -> list[Result]:
    """Return one result for each run, or for each batch of very many, with its rounds' means."""
    count = min(runs, MAX_RESULTS)
    starts = np.arange(count) * runs // count
    results: list[dict[str, float]] = [{} for _ in starts]
    for name, values in side.values.items():
        sums = np.add.reduceat(np.nansum(values, axis=1), starts)
        rounds = np.add.reduceat((~np.isnan(values)).sum(axis=1), starts)
        for index in np.flatnonzero(rounds):
            results[index][name] = float(sums[index] / rounds[index])
    return [Result(Request(side.design), values=means) for means in results]
