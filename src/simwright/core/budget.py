"""How a budget is shared between searching, racing the finalists and estimating the winner."""

from dataclasses import dataclass

from simwright.core.errors import InputError

LEAST_SEARCH = 2
LEAST_CONFIRM = 5
# A race needs two designs on two common seeds before it can tell anything.
LEAST_RACE = 4


@dataclass(frozen=True)
class Budget:
    """Replications for each phase. The `baseline` is run on the same seeds as the winner."""

    search: int
    race: int
    confirm: int
    baseline: int

    @property
    def total(self) -> int:
        """All of them."""
        return self.search + self.race + self.confirm + self.baseline


def share_budget(
    total: int,
    confirm: int | None = None,
    *,
    baseline: bool = False,
    limits: bool = False,
    deterministic: bool = False,
    history: bool = False,
) -> Budget:
    """Share out `total`. Raises `InputError` if too little is left to search with.

    The race gets a tenth, or a fifth when it must also tell which finalists meet the limits. A
    deterministic simulator needs neither race nor repeats, only one run to check a past design.
    """
    if deterministic:
        confirm, paired = int(history), 0
    else:
        confirm = confirm or max(LEAST_CONFIRM, total // 10)
        paired = confirm if baseline else 0
    left = total - confirm - paired
    if left < LEAST_SEARCH:
        uses = [f"{confirm} to estimate the winner"] * (confirm > 0)
        uses += [f"{paired} for the baseline"] * (paired > 0)
        needs = ", ".join([*uses, f"{LEAST_SEARCH} to search"])
        raise InputError(
            f"budget is {total}, but the run needs {needs}. "
            f"Give a budget of at least {confirm + paired + LEAST_SEARCH}"
            + (", or a lower confirm." if confirm > LEAST_CONFIRM else ".")
        )
    race = 0 if deterministic else min(total // (5 if limits else 10), left // 3)
    race = race if race >= LEAST_RACE else 0
    return Budget(left - race, race, confirm, paired)
