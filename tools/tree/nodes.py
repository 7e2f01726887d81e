"""The tree, and how values pass up it. An edge's numbers are gains of the player who takes it.

Two departures from the tutorial (Chen, Xu and Yücesan, section 3.1), whose Q is the mean of all
leaf values below an edge:

- A state's value weights each action by its visits and by how plausibly it is the best. It starts
  as that mean and tends to the maximum. The mean is not consistent under OCBA, which keeps a fixed
  share for inferior actions, and the maximum of a few noisy values credits the player with luck.
- An action's value weights each outcome by how often chance drew it.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any

FEW_OUTCOMES = 32


class Node:
    """A state. `value` is player 0's. `noise` is a return's variance, pooled over the actions.

    `spread` is a typical difference between returns here. It is the unit of the tree policies.
    """

    __slots__ = (
        "actions",
        "edges",
        "key",
        "noise",
        "side",
        "spread",
        "state",
        "value",
        "valued",
        "visits",
    )

    def __init__(self, state: Any, key: Hashable, actions: Sequence[Any]) -> None:
        self.state, self.key, self.actions = state, key, actions
        self.edges: list[Edge] = []
        self.value = self.noise = self.spread = 0.0
        self.side, self.visits, self.valued = 1.0, 0, False

    def review(self, taken: "Edge", above: "Node | None") -> float:
        """Take in a visit to an edge. Returns how much of its shortfall was due to exploring."""
        self.visits += 1
        tried = [edge for edge in self.edges if edge.visits]
        best, squares = -math.inf, 0.0
        for edge in tried:
            squares += edge.squares
            if edge.value > best:
                best, leader = edge.value, edge
        # The lower median, so that one ruinous action does not set the unit for all.
        gaps = sorted([best - edge.value for edge in tried if edge.value < best])
        gap = gaps[(len(gaps) - 1) // 2] if gaps else 0.0
        repeats = self.visits - len(tried)
        inherited = above.noise if above else 0.0
        self.noise = (squares + 2 * inherited) / (repeats + 2 * (inherited > 0) or 1)
        self.spread = math.sqrt(self.noise + gap * gap) or (above.spread if above else 0.0)
        if not self.noise:
            self.noise = gap * gap / (1 + repeats)
        unsure, total, weighted, shortfall = leader.variance(self.noise), 0.0, 0.0, 0.0
        for edge in tried:
            behind, plausible = best - edge.value, 1.0
            if behind:
                doubt = unsure + edge.variance(self.noise)
                plausible = math.exp(-behind * behind / doubt) if doubt else 0.0
            total += plausible * edge.visits
            weighted += plausible * edge.visits * behind
            if edge is taken:
                shortfall = (1 - plausible) * behind
        self.value = self.side * (best - weighted / total)
        return shortfall


class Outcome:
    """A state that an action has led to, `draws` times. `counted` is its part in the edge's sum."""

    __slots__ = ("counted", "draws", "node")

    def __init__(self, node: Node) -> None:
        self.node, self.draws, self.counted = node, 0, 0.0


class Edge:
    """An action in a state. `drawn` lists the reward and the outcome of each call of `step`.

    `branches` counts the outcomes that do not end the game, and `total` sums over the draws. `mean`
    and `squares` are of the returns that simulations brought back, and serve only for the variance.
    """

    __slots__ = (
        "branches",
        "drawn",
        "mean",
        "outcomes",
        "prior",
        "squares",
        "total",
        "trials",
        "value",
        "visits",
    )

    def __init__(self, prior: float) -> None:
        self.prior, self.visits, self.trials, self.branches = prior, 0, 0, 0
        self.value = self.total = self.mean = self.squares = 0.0
        self.drawn: list[tuple[float, Outcome]] = []
        self.outcomes: dict[Hashable, Outcome] = {}

    def add_draw(self, reward: float, outcome: Outcome) -> None:
        """Keep what a call of `step` gave."""
        self.drawn.append((reward, outcome))
        self.outcomes[outcome.node.key] = outcome
        self.branches += bool(outcome.node.actions and not outcome.draws)
        outcome.draws += 1
        self.total += reward

    def add_return(self, sample: float, outcome: Outcome, side: float, discount: float) -> None:
        """Take in one return, and the outcome's new value."""
        self.refresh(side, discount, outcome)
        self.visits += 1
        # Going back to a stored outcome tells nothing new about chance.
        self.trials = len(self.drawn) if len(self.outcomes) > 1 else self.visits
        change = sample - self.mean
        self.mean += change / self.visits
        self.squares += change * (sample - self.mean)

    def refresh(self, side: float, discount: float, *visited: Outcome) -> None:
        """Catch up with the outcomes' values, which other paths to the same states move too."""
        for outcome in self.outcomes.values() if len(self.outcomes) <= FEW_OUTCOMES else visited:
            part = discount * outcome.draws * outcome.node.value
            self.total += part - outcome.counted
            outcome.counted = part
        self.value = side * self.total / (len(self.drawn) or 1)

    def variance(self, noise: float) -> float:
        """That of the value. The pooled `noise` counts as one more observation of a return's."""
        return (self.squares + noise) / (self.visits * self.trials)
