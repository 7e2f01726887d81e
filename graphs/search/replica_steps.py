"""The steps of SOCRATES that work on replicas. Each is journalled under the position it ran at.

They import torch on demand, so that a run that needs none of them starts sooner.
"""

from simwright.core.skeleton import Skeleton
from simwright.graphs.run import ActiveRun
from simwright.graphs.search.effort import planning_effort
from simwright.graphs.search.reviews import edited_skeleton


def skeletons_at(run: ActiveRun, position: int) -> list[Skeleton]:
    """Return the causal skeletons. A model is asked once per run, and the rules at each refit."""
    from simwright.graphs.search.discovery import discover

    if edited := edited_skeleton(run, position):
        return [edited]
    client = run.client if run.problem.causes is None else None
    if client and (earlier := run.record.records_of_revision("skeletons")):
        return [Skeleton.model_validate(stored) for stored in earlier[0]["value"]]

    def compute() -> list[Skeleton]:
        run.progress.phase("Discovering the causal skeleton")
        known = run.known_results(position)
        count = planning_effort(run.spec.planning).skeletons if client else 1
        contexts = (run.context("discover", position, index) for index in range(count))
        return [
            discover(run.problem, known, client, run.journal, context, run.roles)
            for context in contexts
        ]

    return run.once("skeletons", str(position), list[Skeleton], compute)
