"""Each output's long-run value at a world's pick, from the confirming rounds in the journal."""

from itertools import islice

import numpy as np

from simwright.core.contract import Request, Result
from simwright.core.problem import Problem
from simwright.core.rounds import CAST
from simwright.core.variables import Design
from simwright.runtime.output_changes import Change, Confirmed, estimate_changes, output_names
from simwright.tools.confirmation.long_runs import RoundOutputs, estimate_long_runs, with_run_means


def long_run_outputs(confirmed: Confirmed) -> dict[str, Change]:
    """Estimate the outputs in the way that the confirmation estimated the objective."""
    journal, problem, baseline = confirmed.journal, confirmed.problem, confirmed.baseline
    *_, plan = journal.all("confirmation").values()
    designs = [confirmed.design, *([baseline] if baseline and confirmed.answer.baseline else [])]
    shape = plan["runs"], plan["rounds"]
    played = shape[0] * shape[1] * (2 if baseline else 1)
    rows = list(islice(journal.each_evaluation(plan["start"]), played))
    if baseline == confirmed.design:
        # Both sides played the same design on the same seeds.
        rows = list({row.seed: row for row in rows}.values())
    names = output_names(problem, (row.outputs for row in rows))

    def rounds_of(design: Design) -> RoundOutputs:
        own = [row.outputs for row in rows if row.design == design]
        values = {n: np.resize([outputs.get(n, np.nan) for outputs in own], shape) for n in names}
        return RoundOutputs(design, values, None)

    sides = [rounds_of(design) for design in designs]
    if (journal.get(CAST, "") or {})["world"]["one_shot"] or plan["rounds"] == 1:
        picked, *others = (_run_means(side, plan["runs"]) for side in sides)
        rival = others[0] if others else []
        pairs = list(zip(picked, rival, strict=False))
        return estimate_changes(problem, names, picked, rival, pairs)
    changes = {}
    for name in names:
        found = estimate_long_runs(Problem(problem.space, name, maximize=True), sides)
        if found.estimate:
            changes[name] = Change(found.estimate, found.baseline, found.gain)
    return changes


def _run_means(side: RoundOutputs, runs: int) -> list[Result]:
    """Return one result for each run, with the means of its rounds."""
    arrays = ({name: values[run] for name, values in side.values.items()} for run in range(runs))
    return [with_run_means(Result(Request(side.design), arrays=each), 0) for each in arrays]
