"""Simwright's `auto`, planned by rules. Its confirmation comes out of the same counted budget."""

import simwright as sw
from comparison.rules import Pick


def auto(entry):
    answer = sw.optimize(entry.simulate, **entry.task.keywords, method="auto", seed=entry.seed)
    # Simwright takes the counter's refusal for a failed replication, which must not pass unseen.
    if answer.failures != entry.overflows or answer.evaluations != entry.spent:
        raise RuntimeError(
            f"auto reports {answer.evaluations} replications and {answer.failures} failures, "
            f"and the counter {entry.spent} replications."
        )
    return Pick(answer.design, answer.estimate.mean if answer.estimate else None)
