"""What a selection is going to spend, in words."""

from simwright.runtime.selection.kind import Selection
from simwright.runtime.setup import Setup


def selection_of(setup: Setup) -> Selection:
    """The study's alternatives."""
    assert isinstance(setup.kind, Selection), "only a selection runs this graph"
    return setup.kind


def describe(setup: Setup) -> list[str]:
    """The study and its costs, a sentence to a line."""
    kind, spec, problem = selection_of(setup), setup.spec, setup.problem
    budget, size = setup.budget(spec.budget), len(kind.designs)
    limits = " and ".join(dict.fromkeys(limit.text for limit in problem.limits))
    goal = (
        f"{'Maximise' if problem.maximize else 'Minimise'} {problem.objective} over "
        f"{size:,} alternative(s){f', with {limits} on average' if limits else ''}."
    )
    if problem.deterministic:
        return [goal, f"Budget {spec.budget}: each alternative is run once."]
    shares = [(budget.search, "at most to choose" if spec.confidence else "to choose")]
    shares += [(budget.confirm, "to estimate the winner"), (budget.baseline, "for the baseline")]
    lines = [
        goal,
        f"Budget {spec.budget}: {', '.join(f'{count} {use}' for count, use in shares if count)}.",
        f"Method: {kind.method(spec)}, opening with {kind.opening(spec, budget.search)} "
        "replication(s) of each.",
    ]
    if spec.confidence:
        lines.append(
            f"It stops once its pick is within {spec.tolerance:g} of the best, at "
            f"{100 * spec.confidence:g}% confidence."
        )
    if kind.predictions:
        lines.append(f"Predictions: {', '.join(kind.predictions)}.")
    return lines
