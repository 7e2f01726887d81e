"""The search tree, its two tree policies, and one simulation: select, expand, evaluate, back up.

This follows section 3.1 of the tutorial by Chen, Xu and Yücesan. A leaf's value is its equation 2,
and UCB is its equation 3. A node is a state that has been observed, so no choice depends on a
random draw that is yet to come. Paths that reach one state in as many steps share its node.

Departures in the backup, where the tutorial's Q is the mean of all leaf values below an edge:
- A state's value weights each action by its visits and by how plausibly it is the best. It starts
  as that mean and tends to the maximum. The mean is not consistent under OCBA, which keeps a fixed
  share for inferior actions, and the maximum of a few noisy values is biased upwards.
- An action's value weights each outcome by how often it was drawn.
- Progressive widening limits an action's outcomes, or the tree could never deepen where they are
  many. Beyond the limit, a simulation goes on from an earlier draw.

Departures in UCB: the bonus grows as the square root of the state's visits, as in AlphaGo, since a
fixed one soon stops exploring. It is in units of the state's spread, so rewards may have any scale.

Departures in OCBA: each variance is shrunk towards the pool, so one initial visit is enough. The
prior counts as one observation of each action, so an unlikely action needs no visit at all. Each
action also gets its prior times the square root of the state's visits, or one unlucky return could
starve it while two close leaders take every visit.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

from simwright.tools.tree.game import CheckedGame, mutated_state_error
from simwright.tools.tree.rollouts import check_deadline, roll_out
from simwright.tools.tree.states import state_key

# Progressive widening: an action with n visits may have FACTOR * n^EXPONENT nonterminal outcomes.
WIDENING_FACTOR, WIDENING_EXPONENT = 2.0, 0.6
# To bound the time of a backup, an action with more outcomes refreshes only the visited one.
MAX_REFRESHED_OUTCOMES = 32
# OCBA takes an action to be this many spreads better when its prior is e times as large.
PRIOR_STRENGTH = 0.5


@dataclass(slots=True, eq=False, repr=False)
class StateNode:
    """A state in the tree.

    Attributes:
        side: 1 if player 0 is to move, and -1 otherwise.
        value: The expected return, as player 0's gain. It is set once the node is `evaluated`.
        noise: The variance of a return, pooled over the actions.
        spread: A typical difference between returns here, and the unit of the tree policies.
    """

    state: Any
    key: Hashable
    actions: Sequence[Any]
    edges: list["ActionEdge"] = field(default_factory=list)
    side: float = 1.0
    visits: int = 0
    evaluated: bool = False
    value: float = 0.0
    noise: float = 0.0
    spread: float = 0.0

    def back_up(self, taken: "ActionEdge", parent: "StateNode | None") -> float:
        """Update after a visit to `taken`, and return how much of its regret was exploration."""
        self.visits += 1
        tried = [edge for edge in self.edges if edge.visits]
        best, squares = -math.inf, 0.0
        for edge in tried:
            squares += edge.squares
            if edge.value > best:
                best, leader = edge.value, edge
        # The lower median, so that one very bad action does not set the unit for all.
        gaps = sorted([best - edge.value for edge in tried if edge.value < best])
        gap = gaps[(len(gaps) - 1) // 2] if gaps else 0.0
        repeats = self.visits - len(tried)
        inherited = parent.noise if parent else 0.0
        self.noise = (squares + 2 * inherited) / (repeats + 2 * (inherited > 0) or 1)
        self.spread = math.sqrt(self.noise + gap * gap) or (parent.spread if parent else 0.0)
        if not self.noise:
            self.noise = gap * gap / (1 + repeats)
        leader_variance = leader.variance(self.noise)
        total = weighted_regret = exploration = 0.0
        for edge in tried:
            regret, plausibility = best - edge.value, 1.0
            if regret:
                variance = leader_variance + edge.variance(self.noise)
                plausibility = math.exp(-regret * regret / variance) if variance else 0.0
            total += plausibility * edge.visits
            weighted_regret += plausibility * edge.visits * regret
            if edge is taken:
                exploration = (1 - plausibility) * regret
        self.value = self.side * (best - weighted_regret / total)
        return exploration


@dataclass(slots=True, eq=False, repr=False)
class ChanceOutcome:
    """A state that an action has led to `draws` times, and what it adds to the edge's total."""

    node: StateNode
    draws: int = 0
    contribution: float = 0.0


@dataclass(slots=True, eq=False, repr=False)
class ActionEdge:
    """An action in a state.

    Attributes:
        value: The expected return Q, as a gain of the player who takes the action.
        draws: The reward and the outcome of each call of the game's `step`.
        total: The sum over the draws of the reward and the outcome's discounted value.
        branches: The number of outcomes that do not end the game.
        sample_size: The number of independent samples behind the value.
        mean, squares: Welford's statistics of the simulations' returns, used only for the variance.
    """

    prior: float
    visits: int = 0
    value: float = 0.0
    draws: list[tuple[float, ChanceOutcome]] = field(default_factory=list)
    outcomes: dict[Hashable, ChanceOutcome] = field(default_factory=dict)
    total: float = 0.0
    branches: int = 0
    sample_size: int = 0
    mean: float = 0.0
    squares: float = 0.0

    def add_draw(self, reward: float, outcome: ChanceOutcome) -> None:
        """Record what a call of `step` returned."""
        self.draws.append((reward, outcome))
        self.outcomes[outcome.node.key] = outcome
        self.branches += bool(outcome.node.actions and not outcome.draws)
        outcome.draws += 1
        self.total += reward

    def back_up(self, sample: float, outcome: ChanceOutcome, side: float, discount: float) -> None:
        """Record one simulation's return, and the new value of the outcome that it visited."""
        self.refresh(side, discount, outcome)
        self.visits += 1
        # Revisiting a stored outcome says nothing new about the transition.
        self.sample_size = len(self.draws) if len(self.outcomes) > 1 else self.visits
        change = sample - self.mean
        self.mean += change / self.visits
        self.squares += change * (sample - self.mean)

    def refresh(self, side: float, discount: float, *visited: ChanceOutcome) -> None:
        """Recompute the value from those of the outcomes, which other paths also change."""
        few = len(self.outcomes) <= MAX_REFRESHED_OUTCOMES
        for outcome in self.outcomes.values() if few else visited:
            contribution = discount * outcome.draws * outcome.node.value
            self.total += contribution - outcome.contribution
            outcome.contribution = contribution
        self.value = side * self.total / (len(self.draws) or 1)

    def variance(self, noise: float) -> float:
        """Return the value's variance. The pooled `noise` counts as one more squared deviation."""
        return (self.squares + noise) / (self.visits * self.sample_size)


def select_by_ucb(node: StateNode, exploration: float) -> int:
    """Return the action with the highest value plus bonus. An untried one has the state's value."""
    if not node.spread:
        return _select_by_prior(node)
    bonus, untried = exploration * node.spread * math.sqrt(node.visits), node.side * node.value
    scores = [
        (edge.value if edge.visits else untried) + bonus * edge.prior / (1 + edge.visits)
        for edge in node.edges
    ]
    return scores.index(max(scores))


def select_by_ocba(node: StateNode, exploration: float) -> int:
    """Return the most starving action: the one that is furthest below its OCBA share of visits."""
    if not (unit := node.spread):
        return _select_by_prior(node)
    edges, centre = node.edges, node.side * node.value
    guaranteed = math.sqrt(node.visits)
    for index, edge in enumerate(edges):
        if edge.visits + 1 <= guaranteed * edge.prior:
            return index
    logs = [math.log(edge.prior) for edge in edges]
    mean_log = sum([log * edge.visits for log, edge in zip(logs, edges, strict=True)]) / node.visits
    counts = [edge.visits + 1 for edge in edges]
    means = [
        (edge.visits * (edge.value - centre) / unit + PRIOR_STRENGTH * (log - mean_log)) / count
        for edge, log, count in zip(edges, logs, counts, strict=True)
    ]
    variances = [(edge.squares / unit / unit + 1) / (edge.visits or 1) for edge in edges]
    best = means.index(top := max(means))
    # A gap cannot be known to be smaller than its standard error. This also handles ties.
    floor = variances[best] / counts[best] / 2
    shares = [v / ((top - m) ** 2 + floor) for m, v in zip(means, variances, strict=True)]
    shares[best] = 0.0
    rivals = sum([share * share / v for share, v in zip(shares, variances, strict=True)])
    shares[best] = math.sqrt(variances[best] * rivals)
    per_share = (sum(counts) + 1) / sum(shares)
    deficits = [per_share * share - count for share, count in zip(shares, counts, strict=True)]
    return deficits.index(max(deficits))


def _select_by_prior(node: StateNode) -> int:
    """While every return has been the same, visits follow the prior."""
    scores = [edge.prior / (1 + edge.visits) for edge in node.edges]
    return scores.index(max(scores))


TreePolicy = Callable[[StateNode, float], int]
# Each method's policy at the root, and below it. With two players, `auto` is replaced by `ocba`.
TREE_POLICIES: dict[str, tuple[TreePolicy, TreePolicy]] = {
    "auto": (select_by_ocba, select_by_ucb),
    "ucb": (select_by_ucb, select_by_ucb),
    "ocba": (select_by_ocba, select_by_ocba),
}


@dataclass(frozen=True)
class MctsSettings:
    """The checked arguments of `TreeSearch`."""

    method: str
    mix: float
    exploration: float
    rollout_steps: int | None


class SearchTree:
    """The tree below `state`. It looks `horizon` steps ahead, and stops at the time `until`."""

    def __init__(
        self,
        model: CheckedGame,
        settings: MctsSettings,
        state: Any,
        horizon: float,
        until: float | None,
    ) -> None:
        self.model, self.settings, self.horizon, self.until = model, settings, horizon, until
        self.root, self.depth = StateNode(state, state_key(state), model.actions(state)), 0
        self._root_policy, self._inner_policy = TREE_POLICIES[settings.method]
        # With the depth in the key, no path can come back to a node.
        self._transpositions: dict[tuple[int, Hashable], StateNode] = {}
        if self.root.actions:
            self._expand(self.root)

    def simulate(self) -> None:
        """Run one simulation, or raise `OutOfTime`."""
        node = self.root
        path: list[tuple[StateNode, ActionEdge, float, ChanceOutcome, bool]] = []
        while True:
            check_deadline(self.until)
            index = self._select(node)
            reward, outcome, is_new = self._transition(node, index, len(path) + 1)
            path.append((node, node.edges[index], reward, outcome, is_new))
            node = outcome.node
            if not node.evaluated or not node.actions:
                break
        sample = self._evaluate(node, self.horizon - len(path)) if node.actions else 0.0
        node.value, node.evaluated = sample, True
        self._transpositions[len(path), node.key] = node
        self.depth, discount = max(self.depth, len(path)), self.model.game.discount
        for level in reversed(range(len(path))):
            node, edge, reward, outcome, is_new = path[level]
            if is_new:
                edge.add_draw(reward, outcome)
            sample = reward + discount * sample
            edge.back_up(sample, outcome, node.side, discount)
            if not level:
                for root_edge in node.edges:
                    root_edge.refresh(node.side, discount)
            # What exploring cost here is added back, so that it does not look like noise above.
            sample += node.side * node.back_up(edge, path[level - 1][0] if level else None)

    def _expand(self, node: StateNode) -> None:
        node.side = self.model.side(node.state)
        node.edges = [ActionEdge(prior) for prior in self.model.prior(node.state, node.actions)]

    def _select(self, node: StateNode) -> int:
        if not node.edges:
            self._expand(node)
        if len(node.edges) == 1:
            return 0
        if not self.model.game.prior and node.visits < len(node.edges):
            # With no prior, every action is tried once, the rollout policy's first.
            if not node.visits:
                return self.model.rollout_index(node.state, node.actions)
            return self.model.random.choice([i for i, e in enumerate(node.edges) if not e.visits])
        policy = self._root_policy if node is self.root else self._inner_policy
        return policy(node, self.settings.exploration)

    def _transition(
        self, node: StateNode, index: int, depth: int
    ) -> tuple[float, ChanceOutcome, bool]:
        """Return the reward and the outcome of an action, and whether they are a new draw."""
        edge = node.edges[index]
        if edge.draws and (
            self.model.game.deterministic
            or edge.branches >= WIDENING_FACTOR * edge.visits**WIDENING_EXPONENT
        ):
            return *edge.draws[(edge.visits - len(edge.draws)) % len(edge.draws)], False
        state, reward = self.model.step(node.state, node.actions[index])
        if node.key is not node.state and state_key(node.state) != node.key:
            raise mutated_state_error(node.state)
        key = state_key(state)
        if (outcome := edge.outcomes.get(key)) is None:
            if (child := self._transpositions.get((depth, key))) is None:
                actions = self.model.actions(state) if depth < self.horizon else ()
                child = StateNode(state, key, actions)
            outcome = ChanceOutcome(child)
        return reward, outcome, True

    def _evaluate(self, leaf: StateNode, steps_left: float) -> float:
        """Mix the value function with a rollout (equation 2)."""
        mix, state = self.settings.mix, leaf.state
        estimate = (1 - mix) * self.model.value(state) if mix < 1 else 0.0
        if not mix:
            return estimate
        cutoff = self.settings.rollout_steps
        rollout = roll_out(self.model, state, leaf.actions, steps_left, cutoff, self.until)
        return estimate + mix * rollout
