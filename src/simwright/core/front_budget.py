"""Divides the budget of a study with several objectives, whose `confirm` a short list shares."""

from simwright.core.budget import MIN_CONFIRM, Budget
from simwright.core.errors import InputError
from simwright.core.problem import Problem

CONFIDENCE = 0.95
# The fewest and the most designs on a short list.
MIN_SHORT_LIST, MAX_SHORT_LIST = 2, 8
# The more intervals must hold at once, the more a few replications widen each. So every design
# gets at least this many replications for each design on the list.
REPLICATIONS_PER_DESIGN = 2
# By default the short list gets a third of a small budget, up to the first of these. It gets a
# fifth of a larger one, up to the second, and beyond that a tenth.
SMALL_CONFIRM, LARGE_CONFIRM = 32, 200
# A deterministic simulator runs this many of a history's designs again, if they are on the front.
CHECKED_ROWS = 3


def confidence_of_each(intervals: int) -> float:
    """Return the level at which so many intervals all hold with 95% confidence (Bonferroni)."""
    return 1 - (1 - CONFIDENCE) / max(intervals, 1)


def replications_for_risk(problem: Problem, designs: int) -> int:
    """Return the replications that each of so many designs needs for the risk measures, or 0."""
    return problem.replications_needed(confidence_of_each(designs * len(problem.objectives)))


def short_list_size(problem: Problem, confirm: int) -> int:
    """Return how many designs `confirm` replications can confirm."""
    affordable = (
        size
        for size in range(MIN_SHORT_LIST, MAX_SHORT_LIST + 1)
        if size * max(REPLICATIONS_PER_DESIGN * size, replications_for_risk(problem, size))
        <= confirm
    )
    return max(affordable, default=MIN_SHORT_LIST)


def share_front_budget(
    total: int, confirm: int | None, problem: Problem, *, baseline: bool, search: int
) -> Budget:
    """Divide `total` replications. Raise `InputError` if they do not leave `search` to search.

    A baseline gets as many replications as each design on the short list.
    """
    for_risk = replications_for_risk(problem, MIN_SHORT_LIST)
    each = max(for_risk, MIN_CONFIRM if confirm is None else 2)
    least = MIN_SHORT_LIST * each
    if confirm is not None and confirm < least:
        raise InputError(
            f"confirm is {confirm}, but with several objectives at least {MIN_SHORT_LIST} designs "
            f"share it, and each needs {each:,} replications. Give {least:,} or more."
        )

    def shares(confirm: int) -> Budget:
        paired = confirm // short_list_size(problem, confirm) if baseline else 0
        return Budget(total - confirm - paired, 0, confirm, paired)

    wanted = [confirm] if confirm else [*_default_confirms(total, problem, least), least]
    if budget := next((b for b in map(shares, wanted) if b.search >= search), None):
        return budget
    budget = shares(wanted[-1])
    uses = {"to confirm a short list": budget.confirm, "for the baseline": budget.baseline}
    needs = "".join(f"{count:,} {use}, " for use, count in uses.items() if count)
    why = (
        f" Each design on the list needs {each:,} for {problem.measures[0].text}."
        if for_risk
        else ""
    )
    raise InputError(
        f"budget is {total:,}, but the run needs {needs}{search:,} to search.{why} Give a budget "
        f"of at least {budget.confirm + budget.baseline + search:,}."
    )


def _default_confirms(total: int, problem: Problem, least: int) -> list[int]:
    """Return sizes of the confirmation that the short list divides evenly, the preferred first."""
    share = max(min(total // 3, SMALL_CONFIRM), min(total // 5, LARGE_CONFIRM), total // 10)
    # A risk measure takes many replications of each design. Three designs show a trade-off far
    # better than two, and may take up to half of the budget.
    three = 3 * replications_for_risk(problem, 3)
    sizes = [three] if share < three <= total // 2 else []
    sizes += [max(least, share * eighths // 8) for eighths in range(8, 0, -1)]
    return [size - size % short_list_size(problem, size) for size in sizes]
