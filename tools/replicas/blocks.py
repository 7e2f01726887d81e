"""Splitting a skeleton into blocks that can be fitted apart, and the rows that each is shown."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import networkx as nx
import numpy as np

from simwright.core.arrays import Flags, Floats
from simwright.tools.replicas.nodes import Node, States, forward, take

Causes = Mapping[str, Sequence[str]]
FEWEST_CAPPED_ROWS = 150


def blocks(causes: Causes, hidden: Collection[str]) -> list[list[str]]:
    """The groups that form when each `hidden` node is joined to its children.

    Each lists parents first, and they come in the order of their first nodes that are not hidden.
    """
    graph = nx.Graph((p, name) for name in causes for p in causes[name] if p in hidden)
    graph.add_nodes_from(causes)
    groups = [[name for name in causes if name in part] for part in nx.connected_components(graph)]
    order = {name: index for index, name in enumerate(causes)}
    return sorted(groups, key=lambda g: min(order[n] for n in g if n not in hidden or n == g[-1]))


def outside(causes: Causes) -> set[str]:
    """The parents that are not themselves in the block."""
    return {parent for parents in causes.values() for parent in parents} - causes.keys()


def unobserved(names: Iterable[str], states: States) -> set[str]:
    """The names that are latent or have missing cells."""
    return {name for name in names if name not in states or np.isnan(states[name]).any()}


def complete(states: States, names: Iterable[str]) -> Flags:
    """The rows in which all of `names` were observed."""
    rows = np.ones(len(next(iter(states.values()))), dtype=bool)
    for name in names:
        rows &= ~np.isnan(states[name][:, 0])
    return rows


def supplied(states: States, names: set[str], fitted: Sequence[Node], clamped: bool) -> States:
    """`states` with `names` predicted by the `fitted` nodes: all cells, or if `clamped` the gaps.

    A gap that no fitted node can fill yet takes its column's mean.
    """
    wanted = unobserved(names, states)
    if not clamped:
        wanted |= names & {node.name for node in fitted}
    if not wanted:
        return states
    known = dict(states)
    for node in fitted:
        if all(parent in known for parent in node.parents):
            if not clamped:
                known.pop(node.name, None)
            known = forward([node], known)
            known[node.name] = _averaged(known, node.name)
    return states | {name: _averaged(known, name) for name in wanted}


def capped(nodes: Sequence[Node], states: States, work: float) -> States:
    """As many of the shuffled rows as `work` allows, those with the most cells observed first."""
    weights = sum(len(node.network.theta) for node in nodes)
    heads = [node.name for node in nodes if node.scale]
    # A step costs cells * weights * min(cells, weights).
    cells = max(work / weights**2, np.sqrt(work / weights))
    count = max(int(cells / len(heads)), FEWEST_CAPPED_ROWS)
    gaps = np.sum([np.isnan(states[name][:, 0]) for name in heads], axis=0)
    return states if len(gaps) <= count else take(states, np.argsort(gaps, kind="stable")[:count])


def _averaged(states: States, name: str) -> Floats:
    missing = np.isnan(states[name])
    return np.where(missing, 0 if missing.all() else np.nanmean(states[name]), states[name])
