"""Divides a budget among the search, the race of the finalists and the confirmation."""

from dataclasses import dataclass

from simwright.core.errors import InputError
from simwright.core.problem import Problem

MIN_SEARCH = 2
MIN_CONFIRM = 5
# A race needs two designs on two common seeds to compare anything.
MIN_RACE = 4
# With a heavy tail, the confirmation grows by this factor so that its sample includes a few
# outliers. It never takes more than this share of the search.
HEAVY_TAIL_FACTOR, MAX_SEARCH_GIVEN_UP = 3, 0.3
# A risk measure is learned from several replications of each design, so a shorter search could not
# even fit its first model.
MIN_RISK_SEARCH = 20
# In a world, one step of on-trajectory learning takes three rounds.
MIN_SEARCH_ROUNDS = 3
# Three confirming runs of five rounds each.
PREFERRED_CONFIRM_ROUNDS = 15
# The cap for each design in a table of lab results.
MAX_LAB_ROUNDS = 200


@dataclass(frozen=True)
class Budget:
    """The replications, or a world's rounds, for each phase.

    The `baseline` runs on the pick's seeds. `lab` rounds play the designs of a lab table.
    """

    search: int
    race: int
    confirm: int
    baseline: int
    lab: int = 0

    @property
    def total(self) -> int:
        """The sum over all phases."""
        return self.search + self.race + self.confirm + self.baseline + self.lab

    @property
    def spare_for_heavy_tail(self) -> int:
        """The replications that move from the search to the confirmation under a heavy tail."""
        wanted = (HEAVY_TAIL_FACTOR - 1) * (self.confirm + self.baseline)
        return min(wanted, int(MAX_SEARCH_GIVEN_UP * self.search))

    def after_spending(self, spent: int) -> "Budget":
        """Divide what is left after `spent`. The search shrinks first, the confirmation last."""
        if not spent:
            return self
        left, min_search = self.total - spent, min(self.search, MIN_SEARCH)
        confirm = min(self.confirm, (left - min_search) // (2 if self.baseline else 1))
        baseline = min(self.baseline, confirm)
        race = min(self.race, left - confirm - baseline - min_search)
        race = race if race >= MIN_RACE else 0
        return Budget(left - confirm - baseline - race, race, confirm, baseline)


def default_confirm(total: int) -> int:
    """Return how many of `total` replications confirm the pick, if the study does not say."""
    return max(MIN_CONFIRM, total // 10)


def share_budget(
    total: int,
    confirm: int | None = None,
    *,
    baseline: bool = False,
    limits: bool = False,
    deterministic: bool = False,
    history: bool = False,
    paired_search: bool = False,
) -> Budget:
    """Divide `total` replications. Raise `InputError` if too few are left for the search.

    The race gets a tenth, or a fifth if it must also check outcome constraints (`limits`). Without
    them, a search on common random numbers (`paired_search`) has already compared the finalists, so
    the race is halved. A deterministic simulator needs no race, and one confirming replication only
    if the pick may come from the `history`.
    """
    if deterministic:
        confirm, paired = int(history), 0
    else:
        confirm = confirm or default_confirm(total)
        paired = confirm if baseline else 0
    left = total - confirm - paired
    if left < MIN_SEARCH:
        uses = {"to estimate the winner": confirm, "for the baseline": paired}
        needs = "".join(f"{count} {use}, " for use, count in uses.items() if count > 0)
        raise InputError(
            f"budget is {total}, but the run needs {needs}{MIN_SEARCH} to search. "
            f"Give a budget of at least {confirm + paired + MIN_SEARCH}"
            + (", or a lower confirm." if confirm > MIN_CONFIRM else ".")
        )
    race = 0 if deterministic else min(total // (5 if limits else 10), left // 3)
    race = race if race >= MIN_RACE else 0
    if race and paired_search and not limits:
        race = max(MIN_RACE, race // 2)
    return Budget(left - race, race, confirm, paired)


def check_random(problem: Problem) -> None:
    """Raise `InputError` if the problem has a risk measure of a deterministic simulator."""
    if problem.has_risk and problem.deterministic:
        raise InputError(
            f"{problem.measures[0].text} is taken over replications, which are all alike if the "
            "simulator is deterministic. Name the output itself, or remove deterministic."
        )


def confirm_for_risk(
    total: int,
    confirm: int | None,
    problem: Problem,
    *,
    baseline: bool,
    search: int = MIN_RISK_SEARCH,
) -> int:
    """Return how many replications confirm the pick, if the problem has a risk measure.

    Raise `InputError` if `confirm` or `total` is too small, given the least `search`. A verdict
    takes more replications than an estimate does, so with a limit on risk the default is a fifth.
    """
    check_random(problem)
    text, needed = max(problem.confirmation_needs().items(), key=lambda need: need[1])
    limits = any(limit.measure for limit in problem.limits)
    cause = f"it takes {needed:,} fresh replications to confirm {text}"
    if confirm is not None and confirm < needed:
        raise InputError(f"confirm is {confirm}, but {cause}. Give at least that, or leave it out.")
    copies = 1 + baseline
    share = min(total // (5 * copies if limits else 10), (total - search) // copies)
    confirm = confirm or max(needed, share)
    if total < (least := copies * needed + search):
        raise InputError(
            f"budget is {total}, but {cause}{', and as many for the baseline' * baseline}. Give a "
            f"budget of at least {least:,}. One of {least + 2 * needed:,} or more would leave "
            "room for a good search."
        )
    return confirm


def share_rounds(
    total: int, confirm: int | None = None, *, baseline: bool = False, lab_designs: int = 0
) -> Budget:
    """Divide a world's rounds. Raise `InputError` if too few are left for the search."""
    confirm = confirm or max(total // 10, min(PREFERRED_CONFIRM_ROUNDS, total // (3 + baseline)), 2)
    lab = lab_designs * min(max(total // (10 * max(lab_designs, 1)), 1), MAX_LAB_ROUNDS)
    paired = confirm if baseline else 0
    reserved = confirm + paired + lab
    if total - reserved < MIN_SEARCH_ROUNDS:
        raise InputError(
            f"budget is {total}, but the run needs {reserved} rounds to confirm its answer and "
            f"{MIN_SEARCH_ROUNDS} to search. Give a budget of at least "
            f"{reserved + MIN_SEARCH_ROUNDS}"
            + (", or a lower confirm." if confirm > PREFERRED_CONFIRM_ROUNDS else ".")
        )
    return Budget(total - reserved, 0, confirm, paired, lab)
