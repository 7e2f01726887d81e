"""One search's tree, grown by a simulation at a time: descend, value a leaf, pass the value up.

A node stands for a state that has been observed, so no choice depends on chance that is yet to
come. Paths that reach one state in as many steps share its node.

Where an action has very many outcomes, the tree would never get past the first of them, so
their number is limited by progressive widening: beyond the limit, a
simulation goes on from an earlier draw. A leaf's value is equation 2 of the tutorial.
"""

import math
import time
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from simwright.tools.tree.nodes import Edge, Node, Outcome
from simwright.tools.tree.policies import POLICIES
from simwright.tools.tree.rules import LONGEST_GAME, NEGLIGIBLE, Rules, changed_state, endless
from simwright.tools.tree.states import snapshot

# An action that has had n visits may have WIDTH * n ** WIDENING outcomes from which play goes on.
WIDTH, WIDENING = 2.0, 0.6


class OutOfTime(Exception):
    """The deadline passed. The simulation that was under way has left no trace."""


@dataclass(frozen=True)
class Tactics:
    """How a search goes about it. `mix` is the rollout's share of a leaf's value."""

    method: str
    mix: float
    exploration: float
    rollout_steps: int | None


class Tree:
    """The tree below `state`. It looks `horizon` steps ahead, and stops at the time `until`."""

    def __init__(
        self, rules: Rules, tactics: Tactics, state: Any, horizon: float, until: float | None
    ) -> None:
        self.rules, self.tactics, self.horizon, self.until = rules, tactics, horizon, until
        self.root, self.depth = Node(state, snapshot(state), rules.actions(state)), 0
        self._policies = POLICIES[tactics.method]
        # With the depth in the key, no path can come back to a node.
        self._nodes: dict[tuple[int, Hashable], Node] = {}
        if self.root.actions:
            self._expand(self.root)

    def simulate(self) -> None:
        """Add one simulation, or raise `OutOfTime`."""
        node = self.root
        path: list[tuple[Node, Edge, float, Outcome, bool]] = []
        while True:
            self._mind_the_clock()
            index = self._choose(node)
            edge = node.edges[index]
            reward, outcome, fresh = self._follow(node, edge, index, len(path) + 1)
            path.append((node, edge, reward, outcome, fresh))
            node = outcome.node
            if not node.valued or not node.actions:
                break
        sample = node.value = self._leaf(node, self.horizon - len(path)) if node.actions else 0.0
        node.valued, self._nodes[len(path), node.key] = True, node
        self.depth, discount = max(self.depth, len(path)), self.rules.game.discount
        for level in reversed(range(len(path))):
            node, edge, reward, outcome, fresh = path[level]
            if fresh:
                edge.add_draw(reward, outcome)
            sample = reward + discount * sample
            edge.add_return(sample, outcome, node.side, discount)
            if not level:
                for other in node.edges:
                    other.refresh(node.side, discount)
            sample += node.side * node.review(edge, path[level - 1][0] if level else None)

    def _expand(self, node: Node) -> None:
        node.side = self.rules.side(node.state)
        node.edges = [Edge(prior) for prior in self.rules.prior(node.state, node.actions)]

    def _choose(self, node: Node) -> int:
        if not node.edges:
            self._expand(node)
        if len(node.edges) == 1:
            return 0
        if not self.rules.game.prior and node.visits < len(node.edges):
            if not node.visits:
                return self.rules.quick(node.state, node.actions)
            return self.rules.dice.choice([i for i, e in enumerate(node.edges) if not e.visits])
        return self._policies[node is not self.root](node, self.tactics.exploration)

    def _follow(
        self, node: Node, edge: Edge, index: int, depth: int
    ) -> tuple[float, Outcome, bool]:
        """A reward and an outcome, and whether they are a new draw."""
        known = self.rules.game.deterministic
        if edge.drawn and (known or edge.branches >= WIDTH * edge.visits**WIDENING):
            return *edge.drawn[(edge.visits - len(edge.drawn)) % len(edge.drawn)], False
        state, reward = self.rules.step(node.state, node.actions[index])
        if node.key is not node.state and snapshot(node.state) != node.key:
            raise changed_state(node.state)
        key = snapshot(state)
        if (outcome := edge.outcomes.get(key)) is None:
            if (child := self._nodes.get((depth, key))) is None:
                child = Node(state, key, self.rules.actions(state) if depth < self.horizon else ())
            outcome = Outcome(child)
        return reward, outcome, True

    def _leaf(self, node: Node, steps: float) -> float:
        mix = self.tactics.mix
        guess = (1 - mix) * self.rules.value(node.state) if mix < 1 else 0.0
        return guess + mix * self._roll_out(node, steps) if mix else guess

    def _roll_out(self, node: Node, steps: float) -> float:
        rules, discount, timed = self.rules, self.rules.game.discount, self.until is not None
        cut = math.inf if self.tactics.rollout_steps is None else self.tactics.rollout_steps
        state, actions, total, weight, taken = node.state, node.actions, 0.0, 1.0, 0
        while actions:
            if taken >= cut or weight < NEGLIGIBLE:
                return total + weight * rules.value(state)
            if taken == LONGEST_GAME and steps == math.inf and discount == 1:
                raise endless(state)
            if timed:
                self._mind_the_clock()
            state, reward = rules.step(state, actions[rules.quick(state, actions)])
            total, weight, taken = total + weight * reward, weight * discount, taken + 1
            actions = rules.actions(state) if taken < steps else ()
        return total

    def _mind_the_clock(self) -> None:
        if self.until is not None and time.monotonic() >= self.until:
            raise OutOfTime
