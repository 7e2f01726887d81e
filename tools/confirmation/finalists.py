"""The designs worth a closer look when the search ends, by a model of all results."""

from collections.abc import Sequence

import numpy as np

from simwright.core.contract import Result
from simwright.core.findings import Finalist
from simwright.core.problem import Problem
from simwright.core.variables import Design
from simwright.tools.search.engine import Search
from simwright.tools.surrogate.beliefs import Surrogate
from simwright.tools.threads import single_threaded

# Under limits, finalists are drawn in turn at these chances of being feasible, so that the race
# has both cheap designs that may hold and dear ones that surely will.
_CAUTION = (0.8, 0.5, 0.97, 0.2, 0.999)


def modelled(problem: Problem, results: Sequence[Result]) -> Search:
    """A search that holds the results, and whose model takes in as many of them as it can."""
    search = Search(problem, seed=0)
    search.surrogate = Surrogate(focused=False)
    search.evidence.add_results(results)
    return search


@single_threaded()
def finalists(
    problem: Problem, results: Sequence[Result], count: int, nominee: Design | None = None
) -> list[Finalist]:
    """Up to `count` distinct allowed designs that have given a result, the favourite first.

    A `nominee`, from the replicas or a method of the user's own, joins them if there is a model.
    """
    search = modelled(problem, results)
    evidence = search.evidence
    if not evidence.size:
        return []
    beliefs = None if problem.deterministic else search.beliefs()
    if beliefs is None:
        rows = search.leaders(count)[0].tolist()
    else:
        ladder = [beliefs.leaders(count, likely)[0].tolist() for likely in _CAUTION]
        rows = [row for rank in zip(*ladder, strict=True) for row in rank]
    means = evidence.means(evidence.rows())[0]
    usable = (r for r in rows if evidence.allowed[0, r] and not np.isnan(means[r, 0]))
    rows = list(dict.fromkeys(int(evidence.group[0, row]) for row in usable))[:count]
    designs = [results[row].request.design for row in rows]
    if beliefs is None or not rows:
        # With no model, the race is left to decide: its priors are made vague.
        plain = np.nan_to_num(means[rows])
        vague = np.zeros_like(plain) if problem.deterministic else np.abs(plain) + 1
        moments = np.stack([plain, vague, vague], axis=1)
    else:
        if nominee is not None and nominee not in designs:
            designs = [*designs[: count - 1], nominee]
        points = problem.space.encode(designs)[None]
        each = np.array([belief.estimate(points) for belief in (beliefs.loss, *beliefs.limits)])
        moments = each[:, :, 0].transpose(2, 1, 0)
    return [
        Finalist(design=design, means=expected, doubts=doubts, noises=noises)
        for design, (expected, doubts, noises) in zip(designs, moments.tolist(), strict=True)
    ]
