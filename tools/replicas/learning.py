"""One replica from one skeleton: Algorithm 1 of the SOCRATES paper.

Departures:

- Once the recorded nodes are known, the skeleton falls into *blocks* that share no latent node.
  Families and starts are chosen for each block, so the best of each can be combined.
- The choice is made on validation rows, not test rows, and before EM, which only the winner gets.
- Trees have no gradient, so they compete only where a node and its parents are all observed.
- A *clamped* learner shows each block its parents' recorded values. Any other shows it their
  predictions, as the paper's Stage 0 does, so that it learns to allow for their errors. Which is
  better depends on the skeleton, so an ensemble tries both.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from simwright.core.arrays import Indices
from simwright.tools.replicas.blocks import (
    Causes,
    blocks,
    capped,
    complete,
    outside,
    supplied,
    unobserved,
)
from simwright.tools.replicas.effort import ReplicaEffort
from simwright.tools.replicas.em import run_em
from simwright.tools.replicas.history import MIN_ROWS, History
from simwright.tools.replicas.nodes import Node, States, held_out_error, take
from simwright.tools.replicas.starts import (
    LATENT_RECIPES,
    OBSERVED_RECIPES,
    Recipe,
    Standings,
    Starts,
)
from simwright.tools.replicas.training import Trainer, stage_zero
from simwright.tools.replicas.trees import STAGES, Trees

# Trees are flat between their steps, which hides optima, so they must win clearly. One tree is a
# cheap test of whether boosting stands a chance.
TREE_MARGIN, ONE_TREE_MARGIN = 0.5, 1.5
# The last fit is one among dozens, so it can afford more rows.
REFIT_WORK = 8


class Learner:
    """Fits replicas to the `training` rows of a history, choosing by the `validation` rows."""

    def __init__(
        self,
        history: History,
        training: Indices,
        validation: Indices,
        effort: ReplicaEffort,
        rng: np.random.Generator,
        clamped: bool = True,
        standings: Standings | None = None,
    ) -> None:
        self._history, self._effort, self._rng, self._clamped = history, effort, rng, clamped
        self._standings = standings or Standings()
        self._training = take(history.states, rng.permutation(training))
        self._validation = take(history.states, validation)
        self._starts = Starts(history, take(history.states, np.r_[training, validation]), rng)

    def replica(self, causes: Causes) -> list[Node]:
        """The fitted nodes that lead to a target, parents first."""
        laws = {name: law for name in causes if (law := self._starts.law(name, causes[name]))}
        causes = {name: laws[name].parents if name in laws else causes[name] for name in causes}
        needed = set(self._history.targets)
        for name in reversed(list(causes)):
            needed.update(causes[name] if name in needed else ())
        causes = {name: parents for name, parents in causes.items() if name in needed}
        nodes = dict(laws)
        for block in blocks(causes, causes.keys() - self._history.scales.keys()):
            if block[0] not in laws:
                ready = [nodes[name] for name in causes if name in nodes]
                nodes |= _named(self._choose({name: causes[name] for name in block}, ready))
        for block in blocks(causes, unobserved(causes, self._history.states)):
            if len(block) > 1:
                ready = [nodes[name] for name in causes]
                nodes |= _named(self._infer([nodes[name] for name in block], ready))
        return [nodes[name] for name in causes]

    def unstructured(self, target: str) -> Node:
        """One network from every input to `target`, trained and chosen as a replica's would be."""
        causes, effort = {target: list(self._history.inputs.spans)}, self._effort
        starts = self._starts.candidates(
            causes, [Recipe("network")], 2 * effort.hidden, 2 * effort.starts
        )
        # It is only ever scored, never optimised, so it may as well keep to the observed range.
        return replace(self._best(starts, self._training, self._validation)[0], reach=0.0)

    def refit(self, replica: Sequence[Node]) -> list[Node]:
        """The replica after more steps on all rows, with its families and priors kept."""
        nodes, causes = _named(replica), _causes(replica)
        rows = take(self._history.states, self._rng.permutation(len(self._history.points)))
        for block in blocks(causes, unobserved(causes, rows)):
            own = [nodes[name] for name in block]
            if all(node.reach is None for node in own):
                continue
            states = supplied(rows, outside(_causes(own)), list(nodes.values()), self._clamped)
            if isinstance(own[0].mechanism, Trees):
                nodes |= _named([_with_trees(own[0], states, STAGES)])
            else:
                trainer = Trainer(own, capped(own, states, REFIT_WORK * self._effort.work))
                trainer.descend(self._effort.rounds)
                nodes |= _named(trainer.nodes)
        return list(nodes.values())

    def _choose(self, causes: Causes, ready: Sequence[Node]) -> list[Node]:
        """The best start of one block."""
        parents, training = outside(causes), self._training
        known = complete(training, parents)
        if self._clamped and known.sum() >= max(MIN_ROWS, 3 * len(parents)):
            training = take(training, known)
        training = supplied(training, parents, ready, self._clamped)
        validation = supplied(self._validation, parents, ready, self._clamped)
        recipes = OBSERVED_RECIPES if len(causes) == 1 else LATENT_RECIPES
        starts = self._starts.candidates(causes, recipes, self._effort.hidden, self._effort.starts)
        best = self._best(starts, training, validation)
        if not parents or unobserved([*parents, *causes], self._history.states):
            return best
        error = held_out_error(best, validation)
        for stages, margin in ((1, ONE_TREE_MARGIN), (STAGES, TREE_MARGIN)):
            trees = [_with_trees(best[0], training, stages)]
            if held_out_error(trees, validation) >= margin * error:
                return best
        return trees

    def _best(
        self, starts: Iterable[list[Node]], training: States, validation: States
    ) -> list[Node]:
        work, rounds = self._effort.work, self._effort.rounds
        tried = ((s, capped(s, training, work)) for s in starts if not self._standings.retired(s))
        self._standings.record(fits := stage_zero(tried, validation, rounds))
        return min(fits, key=lambda fit: fit[1])[0]

    def _infer(self, nodes: list[Node], ready: Sequence[Node]) -> list[Node]:
        """EM on nodes that are joined by unobserved cells."""
        parents, effort = outside(_causes(nodes)), self._effort
        training = capped(nodes, self._training, effort.work)
        training = supplied(training, parents, ready, self._clamped)
        validation = supplied(self._validation, parents, ready, self._clamped)
        recorded = (parent for node in nodes for parent in node.parents if parent in training)
        if unobserved(recorded, training):
            # So far a partly observed node has not learned from the rows that show only its child.
            [(joint, _)] = stage_zero([(nodes, training)], validation, effort.rounds // 2)
            nodes = min(nodes, joint, key=lambda fit: held_out_error(fit, validation))
        return run_em(nodes, training, validation, effort.em_rounds)


def _named(nodes: Iterable[Node]) -> dict[str, Node]:
    return {node.name: node for node in nodes}


def _causes(nodes: Iterable[Node]) -> Mapping[str, Sequence[str]]:
    return {node.name: node.parents for node in nodes}


def _with_trees(node: Node, states: States, stages: int) -> Node:
    node = replace(node, warped=True, lift=0.0)
    features, wanted = node.features(states), node.measure(states[node.name])
    trees = Trees.grow(features, wanted[:, 0], stages)
    return replace(node, mechanism=trees).lifted(wanted - trees(features))
