"""What theory says of a contest among three, and what the rule agents do on average.

The optimal design follows Liu, Lu, Wang and Zhang (2018), with unspent budget worthless. The
variant for the winner's effort extends Chawla, Hartline and Sivan (2012) to fees. The equilibrium
of any design is derived here, for risk-neutral players whose endowment does not bind. The six
designs have the names of the laboratory study that Wang and Zhang use; their numbers are ours.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from simwright.agents.worlds.contest_rule import LEVELS, REFLECTION, Terms, weigh
from simwright.core.scene import Values

# Each design's fee as a fraction of the prize, and whether it aims at the winner's effort. With a
# fee of a quarter or more, one design serves both aims.
_NAMED = {
    "High_TW": (0.6, False),
    "Medium_TW": (0.25, False),
    "Low_W": (0.05, True),
    "Low_T": (0.05, False),
    "Zero_W": (0.0, True),
    "Zero_T": (0.0, False),
}


@dataclass(frozen=True)
class Equilibrium:
    """Abilities from `cutoff` up compete. The rest enter with chance `idle`, and exert nothing.

    A cutoff of 2 means that nobody competes.
    """

    fee: float
    reserve: float
    prize: float
    cutoff: float
    idle: float

    def competes(self, ability: float) -> bool:
        """Whether a contestant of this ability exerts effort."""
        return self.cutoff < 2 and ability >= self.cutoff

    def entry(self, ability: float) -> float:
        """The chance of entering."""
        return 1.0 if self.competes(ability) else self.idle

    def effort(self, ability: float) -> float:
        """The effort exerted."""
        if not self.competes(ability):
            return 0.0
        return self.reserve + self._rise(ability - 1) - self._rise(self.cutoff - 1)

    @property
    def total_effort(self) -> float:
        """The expected sum of the three efforts."""
        return 3 * _integral(self.effort, self.cutoff, 2, points=2)

    def _rise(self, y: float) -> float:
        absent = 2 * self.fee * (1 - self.idle) * (self.cutoff - 1)
        return (self.prize + 3 * self.fee) * (y**2 + 2 * y**3 / 3) - absent * (y + y**2 / 2)


def equilibrium(design: Values, prize: float = 100.0) -> Equilibrium:
    """The symmetric Bayes-Nash equilibrium among three, with abilities uniform from 1 to 2."""
    fee, reserve, shared = design["fee"], design["reserve"], design["shared_prize"]

    def bearable(x: float, idle: float) -> float:
        """The reserve at which the ability 1 + x is indifferent to competing."""
        return float((1 + x) * (x**2 * (prize + fee + 2 * fee * idle) - max(shared * x**2, fee)))

    # Above this cutoff, the shared prize is won often enough to repay the fee.
    even = math.sqrt(fee / shared) if shared > fee else 1.0
    if reserve == 0:
        x, idle = math.sqrt(fee / (prize + fee)), 0.0
    elif reserve <= bearable(even, 0):
        x, idle = _root(lambda x: bearable(x, 0) - reserve, 0, even), 0.0
    elif shared <= fee:
        x, idle = 1.0, 0.0
    elif reserve <= bearable(even, 1):
        x, idle = even, (reserve - bearable(even, 0)) / (bearable(even, 1) - bearable(even, 0))
    elif reserve < bearable(1, 1):
        x, idle = _root(lambda x: bearable(x, 1) - reserve, even, 1), 1.0
    else:
        x, idle = 1.0, 1.0
    return Equilibrium(fee, reserve, prize, 1 + x, idle)


def optimal_design(fee: float, prize: float = 100.0, *, winner: bool = False) -> dict[str, float]:
    """The design for three with the most total effort, or `winner`'s, if fees stop at `fee`."""
    x = math.sqrt(3 * fee / (prize + 3 * fee))
    if winner:
        x = max(x, _root(lambda x: 4 * x**3 + 3 * x**2 - 1, 0, 1))
    reserve = (1 + x) * ((prize + 3 * fee) * x**2 - fee)
    return {"fee": fee, "reserve": reserve, "shared_prize": fee / x**2 if fee else 0.0}


def named_designs(prize: float = 100.0) -> dict[str, dict[str, float]]:
    """The six designs. T marks one that aims at total effort, and W at the winner's."""
    return {
        name: optimal_design(part * prize, prize, winner=winner)
        for name, (part, winner) in _NAMED.items()
    }


def rule_total_effort(design: Values, terms: Terms | None = None) -> float:
    """The rule agents' expected total effort, over all abilities and all 196 sets of attributes."""
    terms = terms or Terms()
    people = [
        {"risk_tolerance": risk, "competitiveness": keen, "reflection": reflection}
        for risk, keen, reflection in product(LEVELS, LEVELS, REFLECTION)
    ]

    def mean_effort(ability: float) -> float:
        weighed = (weigh(terms, design, ability, person) for person in people)
        return sum(effort * competing for effort, competing, _ in weighed) / len(people)

    # Effort jumps at the ability that can first afford the reserve, so the panels start there.
    afforded = terms.most_effort(design, 1)
    if 2 * afforded <= design["reserve"]:
        return 0.0
    edges = np.linspace(max(1, design["reserve"] / afforded), 2, 9).tolist()
    return terms.contestants * sum(_integral(mean_effort, a, b, 6) for a, b in pairwise(edges))


def _integral(function: Callable[[float], float], low: float, high: float, points: int) -> float:
    nodes, weights = np.polynomial.legendre.leggauss(points)
    values = [function(low + (high - low) * (node + 1) / 2) for node in nodes.tolist()]
    return float(weights @ values) * (high - low) / 2


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """Bisection, since importing scipy's would slow the start of every contest."""
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if function(middle) < 0 else (low, middle)
    return high
