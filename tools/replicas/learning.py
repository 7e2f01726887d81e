"""One replica from one skeleton: Algorithm 1 of the SOCRATES paper.

Departures:

- With the recorded nodes clamped, the skeleton falls into *blocks* that share no latent node.
  Families and starts are chosen for each block, so the best of each can be combined.
- The choice is made on validation rows, not test rows, and before EM, which only the winner gets.
- Trees have no gradient, so they compete only where a node and its parents are all observed.
- A node that is exactly linear in its recorded parents, such as a total, is solved directly.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np

from simwright.core.arrays import Flags, Floats, Indices
from simwright.tools.replicas.effort import ReplicaEffort
from simwright.tools.replicas.em import run_em
from simwright.tools.replicas.history import MIN_ROWS, History
from simwright.tools.replicas.networks import Network, Smooth
from simwright.tools.replicas.nodes import Node, States, forward, held_out_error, take
from simwright.tools.replicas.training import LEAST_NOISE, Trainer, stage_zero
from simwright.tools.replicas.trees import Trees

Causes = Mapping[str, Sequence[str]]
LATENT_WIDTH = 2
# A target's optimum may lie far beyond what was seen, when many small gains add up.
TARGET_REACH, INTERNAL_REACH = 3.0, 0.5
# Trees are flat between their steps, which hides optima, so they must win clearly.
TREE_MARGIN = 0.7
FEWEST_CAPPED_ROWS = 200


@dataclass(frozen=True)
class Recipe:
    """The families of a block's recorded nodes, and of its latent ones with one or more parents."""

    recorded: Smooth
    narrow: Smooth = "network"
    wide: Smooth = "network"


OBSERVED_RECIPES = (Recipe("linear"), Recipe("network"), Recipe("monotone"))
LATENT_RECIPES = (
    Recipe("linear", wide="linear"),
    Recipe("linear"),
    Recipe("monotone"),
    Recipe("network", narrow="linear", wide="linear"),
)


class Learner:
    """Fits replicas to the `training` rows of a history, choosing by the `validation` rows."""

    def __init__(
        self,
        history: History,
        training: Indices,
        validation: Indices,
        effort: ReplicaEffort,
        rng: np.random.Generator,
    ) -> None:
        self._history, self._effort, self._rng = history, effort, rng
        self._training = take(history.states, rng.permutation(training))
        self._validation = take(history.states, validation)

    def replica(self, causes: Causes) -> list[Node]:
        """The nodes that lead to a target, parents first."""
        graph = nx.DiGraph((cause, effect) for effect in causes for cause in causes[effect])
        graph.add_nodes_from(causes)
        laws = {name: law for name in causes if (law := self._law(name, causes[name]))}
        for name, law in laws.items():
            graph.remove_edges_from([(p, name) for p in causes[name] if p not in law.parents])
        targets = self._history.targets
        needed = set(targets).union(*(nx.ancestors(graph, name) for name in targets))
        parents = {name: list(graph.predecessors(name)) for name in causes if name in needed}
        nodes = {name: law for name, law in laws.items() if name in needed}
        for block in blocks(parents, parents.keys() - self._history.scales.keys()):
            if block[0] not in laws:
                fitted = self._choose({name: parents[name] for name in block}, nodes)
                nodes |= {node.name: node for node in fitted}
        for block in blocks(parents, _unobserved(parents, self._history.states)):
            if len(block) > 1:
                nodes |= {node.name: node for node in self._infer([nodes[n] for n in block])}
        return [nodes[name] for name in parents]

    def unstructured(self, target: str) -> Node:
        """One network from every input to `target`, trained and chosen as a replica's would be."""
        causes = {target: list(self._history.inputs.spans)}
        starts = self._starts(causes, [Recipe("network")] * 2, 2 * self._effort.hidden)
        return self._best(starts, self._training, self._validation)[0][0]

    def _choose(self, causes: Causes, fitted: Mapping[str, Node]) -> list[Node]:
        """The best start of one block."""
        outside = {p for name in causes for p in causes[name]} - causes.keys()
        known = _complete(self._training, outside)
        training, validation = self._training, self._validation
        if known.sum() >= max(MIN_ROWS, 3 * len(outside)):
            training = take(training, known)
        training, validation = (_filled(s, outside, fitted) for s in (training, validation))
        recipes = OBSERVED_RECIPES if len(causes) == 1 else LATENT_RECIPES
        starts = self._starts(causes, recipes, self._effort.hidden)
        best, error = self._best(starts, training, validation)
        if (
            len(causes) == 1
            and outside
            and _complete(self._history.states, [*outside, *causes]).all()
        ):
            # One tree is a cheap test of whether boosting stands a chance.
            for stages, margin in ((1, 1.5), (40, TREE_MARGIN)):
                trees = [_with_trees(replace(best[0], warped=True), training, stages)]
                if held_out_error(trees, validation) >= margin * error:
                    return best
            return trees
        return best

    def _best(
        self, starts: Iterator[list[Node]], training: States, validation: States
    ) -> tuple[list[Node], float]:
        fits = (
            stage_zero(
                nodes, _capped(nodes, training, self._effort), validation, self._effort.rounds
            )
            for nodes in starts
        )
        return min(fits, key=lambda fit: fit[1])

    def _infer(self, nodes: list[Node]) -> list[Node]:
        """EM on nodes that are joined by unobserved cells."""
        training = _capped(nodes, self._training, self._effort)
        if _partly_observed(nodes, self._history.states):
            # So far each block was fitted alone. Rows that lack a parent have more to teach.
            joint, error = stage_zero(nodes, training, self._validation, self._effort.rounds // 2)
            nodes = joint if error < held_out_error(nodes, self._validation) else nodes
        return run_em(nodes, training, self._validation, self._effort.em_rounds)

    def _starts(
        self, causes: Causes, recipes: Sequence[Recipe], hidden: int
    ) -> Iterator[list[Node]]:
        scales = self._history.scales
        involved = [*causes, *(parent for name in causes for parent in causes[name])]
        bent = any(scales[name].bent for name in involved if name in scales)
        for recipe in recipes:
            plain = recipe.recorded == "linear" and len(causes) == 1
            for warped in (False, True)[: 1 + bent] * (1 if plain else self._effort.starts):
                yield self._start(causes, recipe, warped, hidden)

    def _start(self, causes: Causes, recipe: Recipe, warped: bool, hidden: int) -> list[Node]:
        scales, nodes = self._history.scales, []
        width = {name: state.shape[1] for name, state in self._training.items()}
        for name, parents in causes.items():
            widths = tuple(width[parent] for parent in parents)
            width.setdefault(name, min(LATENT_WIDTH, max(sum(widths), 1)))
            latent = recipe.narrow if len(parents) == 1 else recipe.wide
            family = recipe.recorded if name in scales else latent
            rising = self._directions(name, parents, widths, family)
            network = Network.start(family, widths, hidden, width[name], rising, self._rng)
            reach = TARGET_REACH if name in self._history.targets else INTERNAL_REACH
            own = tuple(scales.get(parent) for parent in parents)
            nodes.append(
                Node(name, tuple(parents), network, scales.get(name), own, warped, reach=reach)
            )
        return nodes

    def _directions(
        self, name: str, parents: Sequence[str], widths: Sequence[int], family: Smooth
    ) -> Floats:
        """The slopes of a ridge regression of a node on its parents, and 0 for latent ones."""
        states, scales = self._training, self._history.scales
        if family != "monotone" or name not in scales or not parents:
            return np.zeros(sum(widths))
        columns = [
            scales[p].encode(states[p]) if p in scales else states.get(p, np.zeros((1, w)))
            for p, w in zip(parents, widths, strict=True)
        ]
        rows = len(states[name])
        features = np.nan_to_num(
            np.hstack([np.broadcast_to(c, (rows, c.shape[1])) for c in columns])
        )
        wanted = np.nan_to_num(scales[name].encode(states[name][:, 0]))
        gram = features.T @ features + np.eye(sum(widths))
        return np.asarray(np.linalg.solve(gram, features.T @ wanted), dtype=float)

    def _law(self, name: str, parents: Sequence[str]) -> Node | None:
        """The node as a constant or an exact linear law of its recorded parents, if it is one."""
        scale = self._history.scales.get(name)
        if scale is None:
            return None
        known = [p for p in parents if p in self._training and scale.low < scale.high]
        node = self._start({name: known}, Recipe("linear"), warped=False, hidden=0)[0]
        theta = np.zeros_like(node.network.theta)
        if scale.low < scale.high:
            states = {n: np.vstack([s, self._validation[n]]) for n, s in self._training.items()}
            states = take(states, _complete(states, [name, *known]))
            wanted = scale.encode(states[name][:, 0], warped=False)
            features = np.column_stack([node.features(states), np.ones(len(wanted))])
            theta, _, rank, _ = np.linalg.lstsq(features, wanted, rcond=1e-10)
            if len(wanted) < rank + 2 or np.abs(features @ theta - wanted).max() > 1e-7:
                return None
            idle = np.add.reduceat(np.abs(theta), np.cumsum([0, *node.network.widths]))[:-1] < 1e-9
            if idle.any():
                return self._law(name, [p for p, drop in zip(known, idle, strict=True) if not drop])
        network = replace(node.network, theta=theta, prior=theta**2 + 1)
        return replace(node, mechanism=network, noise=1e3 * LEAST_NOISE, reach=None)


def refit(
    nodes: Sequence[Node], history: History, effort: ReplicaEffort, rng: np.random.Generator
) -> list[Node]:
    """The replica after a few more steps on all rows, with its families and priors kept."""
    by_name = {node.name: node for node in nodes}
    parents = {node.name: node.parents for node in nodes}
    states = take(history.states, rng.permutation(len(history.designs)))
    for block in blocks(parents, _unobserved(parents, states)):
        own = [by_name[name] for name in block]
        if isinstance(own[0].mechanism, Trees):
            own = [_with_trees(own[0], states, len(own[0].mechanism.leaf))]
        elif any(node.reach is not None for node in own):
            trainer = Trainer(own, _capped(own, states, effort))
            trainer.descend(effort.rounds)
            own = trainer.nodes
        by_name |= {node.name: node for node in own}
    return list(by_name.values())


def blocks(parents: Causes, hidden: Collection[str]) -> list[list[str]]:
    """The groups that form when each `hidden` node is joined to its children.

    Each lists parents first, and they come in the order of their first recorded nodes.
    """
    graph = nx.Graph((p, name) for name in parents for p in parents[name] if p in hidden)
    graph.add_nodes_from(parents)
    groups = [
        [name for name in parents if name in group] for group in nx.connected_components(graph)
    ]
    order = {name: index for index, name in enumerate(parents)}
    return sorted(groups, key=lambda g: min((order[n] for n in g if n not in hidden), default=0))


def _unobserved(names: Collection[str], states: States) -> set[str]:
    return {name for name in names if name not in states or np.isnan(states[name]).any()}


def _partly_observed(nodes: Sequence[Node], states: States) -> bool:
    return bool(_unobserved([p for node in nodes for p in node.parents if p in states], states))


def _complete(states: States, names: Collection[str]) -> Flags:
    """The rows in which all of `names` were observed."""
    rows = np.ones(len(next(iter(states.values()))), dtype=bool)
    for name in names:
        rows &= ~np.isnan(states[name][:, 0])
    return rows


def _filled(states: States, names: Collection[str], fitted: Mapping[str, Node]) -> States:
    """`states` with the gaps in `names` predicted by the nodes fitted so far, or else averaged."""
    gaps = _unobserved(names, states)
    if not gaps:
        return states
    known = dict(states)
    for node in fitted.values():
        if all(parent in known for parent in node.parents):
            known = forward([node], known)
    for name in gaps:
        missing = np.isnan(known[name])
        known[name] = np.where(
            missing, 0 if missing.all() else np.nanmean(known[name]), known[name]
        )
    return states | {name: known[name] for name in gaps}


def _capped(nodes: Sequence[Node], states: States, effort: ReplicaEffort) -> States:
    """As many of the shuffled rows as the effort allows, those with most cells observed first."""
    weights = sum(len(node.network.theta) for node in nodes)
    heads = [node.name for node in nodes if node.scale]
    cells = max(effort.work / weights**2, np.sqrt(effort.work / weights))
    gaps = np.sum([np.isnan(states[name][:, 0]) for name in heads], axis=0)
    count = max(int(cells / len(heads)), FEWEST_CAPPED_ROWS)
    return states if len(gaps) <= count else take(states, np.argsort(gaps, kind="stable")[:count])


def _with_trees(node: Node, states: States, stages: int) -> Node:
    trees = Trees.grow(node.features(states), node.measure(states[node.name])[:, 0], stages)
    return replace(node, mechanism=trees)
