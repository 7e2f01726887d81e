"""Which contenders are tried on which cases and replications.

An adaptive experiment screens by successive halving (Karnin, Koren and Somekh), and tests its two
finalists on pairs that the screening never saw. Those must be fresh cases, and not only fresh
replications: a contender that was picked for suiting some cases would suit them again.
"""

from dataclasses import dataclass

from simwright.core.seeds import generator

FINALISTS = 2
# Two to screen on, and enough left for an interval that can say something.
LEAST_CASES = 6


@dataclass(frozen=True)
class Heat:
    """The best `size` contenders so far are each tried on these cases and replications."""

    size: int
    cases: list[int]
    replications: range

    @property
    def trials(self) -> int:
        """How many trials it holds, counting those that earlier heats have made."""
        return self.size * len(self.cases) * len(self.replications)


def heats(contenders: int, cases: int, replications: int, seed: int, adaptive: bool) -> list[Heat]:
    """The heats in order. Only the last one is tested, and the others choose who is in it."""
    if not adaptive or contenders <= FINALISTS:
        return [Heat(contenders, list(range(cases)), range(replications))]
    screened, fresh, first = [0], [0], replications
    if cases > 1:
        order = generator(seed, "cases").permutation(cases).tolist()
        screened, fresh, first = sorted(order[: cases // 3]), sorted(order[cases // 3 :]), 0
    found, size, count = [], contenders, max(1, replications // 2)
    while size > FINALISTS:
        found.append(Heat(size, screened, range(first, first + count)))
        size, count = max(FINALISTS, (size + 1) // 2), 2 * count
    return [*found, Heat(FINALISTS, fresh, range(replications))]


def trials_in(planned: list[Heat]) -> int:
    """The trials of all heats. Each screening heat takes over those of the one before."""
    total, had = planned[-1].trials, 0
    for heat in planned[:-1]:
        total += heat.size * len(heat.cases) * (len(heat.replications) - had)
        had = len(heat.replications)
    return total
