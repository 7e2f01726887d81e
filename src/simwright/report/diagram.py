"""Lays a skeleton out in layers from left to right, after Sugiyama's method.

An edge that skips layers runs through a lane in each, so it never passes behind a node. Departure:
the edges from one cause share their lanes, which keeps a dense skeleton readable.
"""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise

import networkx as nx

from simwright.core.skeleton import Skeleton, skeleton_node
from simwright.runtime.run import Run

# A diagram with more nodes than these is unreadable, so those far from the objective are left out.
MAX_INPUTS, MAX_INNER = 24, 32
# A word that is longer than this many letters is broken.
LINE_WIDTH = 18
# In pixels: a letter's width, the least gap between layers, a lane's height, and the margin.
_CHARACTER, _GAP, _LANE, _PAD = 7.0, 46, 9, 6
# A place in a layer, which holds either the named node or a lane for its edges.
Slot = tuple[str, int]


@dataclass(frozen=True)
class DiagramNode:
    """A box, with the SVG paths of the edges that point at it. `y` is its middle."""

    name: str
    kind: str
    lines: list[str]
    x: float
    y: float
    width: float
    height: float
    edges: list[str]


@dataclass(frozen=True)
class Diagram:
    """The nodes that are drawn, and how many there was no room for."""

    nodes: list[DiagramNode]
    width: float
    height: float
    left_out: int


def skeletons(run: Run) -> list[tuple[Skeleton, Diagram]]:
    """Return the latest skeletons, each with its diagram."""
    if not (latest := _latest_skeletons(run)):
        return []
    observed = set(run.problem.targets).union(
        *(row.outputs for row in run.evaluations.values()),
        *(result.values for result in run.history),
    )
    return [(skeleton, lay_out(skeleton, observed)) for skeleton in latest]


def _latest_skeletons(run: Run) -> list[Skeleton]:
    """Return the skeletons that the search last used or, if it used none, the study's own."""
    if records := list(run.journal.all("skeletons").values()):
        return [Skeleton.model_validate(stored) for stored in records[-1]["value"]]
    if not run.spec.causes:
        return []
    inputs = [*run.problem.space.variables]
    causes = {
        effect: list(dict.fromkeys(skeleton_node(cause, inputs) for cause in parents))
        for effect, parents in run.spec.causes.items()
    }
    return [Skeleton(inputs=inputs, objective=run.problem.output, causes=causes)]


def lay_out(skeleton: Skeleton, observed: Collection[str]) -> Diagram:
    """Return the skeleton's diagram. Nodes that are neither inputs nor `observed` are latent."""
    whole: nx.DiGraph[str] = nx.DiGraph()
    whole.add_nodes_from([*skeleton.inputs, *skeleton.causes, skeleton.objective])
    whole.add_edges_from(skeleton.edges)
    graph = _nearest(whole, skeleton)
    depth = _depths(graph, skeleton)
    routes = {
        (cause, effect): [(cause, at) for at in range(depth[cause], depth[effect])]
        + [(effect, depth[effect])]
        for cause, effect in graph.edges
    }
    slots: nx.DiGraph[Slot] = nx.DiGraph()
    slots.add_nodes_from(depth.items())
    slots.add_edges_from(step for route in routes.values() for step in pairwise(route))
    layers = [[slot for slot in slots if slot[1] == at] for at in range(max(depth.values()) + 1)]
    lines = {name: _wrapped(name, 24 if len(layers) < 5 else 14) for name in graph}
    heights = {name: 12.0 + 15 * len(label) for name, label in lines.items()}
    room = {s: heights[s[0]] + 12 if depth[s[0]] == s[1] else _LANE for s in slots}
    y = _heights(slots, layers, room)

    widths = [0.0] * len(layers)
    for name, label in lines.items():
        bold = 1.15 if name == skeleton.objective else 1
        widths[depth[name]] = max(
            widths[depth[name]], 18 + round(_CHARACTER * bold * max(map(_width, label)))
        )
    gap = min(max((880 - sum(widths)) / max(len(layers) - 1, 1), _GAP), 90)
    lefts = [round(_PAD + sum(widths[:at]) + gap * at, 1) for at in range(len(layers))]

    def path(route: list[Slot]) -> str:
        steps = [f"M{lefts[route[0][1]] + widths[route[0][1]]:g} {y[route[0]]:g}"]
        for before, slot in pairwise(route):
            left, last = lefts[slot[1]], slot == route[-1]
            bend, end = left - gap / 2 - 3, left - (8 if last else 0)
            steps.append(f"C{bend:g} {y[before]:g} {bend:g} {y[slot]:g} {end:g} {y[slot]:g}")
            steps += [] if last else [f"h{widths[slot[1]]:g}"]
        return "".join(steps)

    kinds = dict.fromkeys(observed, "observed") | dict.fromkeys(skeleton.inputs, "input")
    kinds[skeleton.objective] = "objective"
    nodes = [
        DiagramNode(
            name,
            kinds.get(name, "latent"),
            lines[name],
            lefts[at],
            y[name, at],
            widths[at],
            heights[name],
            [path(routes[cause, name]) for cause in graph.predecessors(name)],
        )
        for name, at in sorted(depth.items(), key=lambda item: item[1])
    ]
    height = max(y[slot] + room[slot] / 2 for slot in slots) + _PAD
    return Diagram(nodes, lefts[-1] + widths[-1] + _PAD, height, len(whole) - len(graph))


def _nearest(whole: "nx.DiGraph[str]", skeleton: Skeleton) -> "nx.DiGraph[str]":
    """Return as much of the graph as fits, keeping the nodes nearest to the objective."""
    steps = nx.single_source_shortest_path_length(whole.reverse(copy=False), skeleton.objective)
    ranked, inputs = sorted(whole, key=lambda n: steps.get(n, len(whole))), set(skeleton.inputs)
    inner = [name for name in ranked if name not in inputs][:MAX_INNER]
    feeding = {cause for name in inner for cause in whole.predecessors(name)}
    outer = sorted(skeleton.inputs, key=lambda name: name not in feeding)[:MAX_INPUTS]
    graph, shown = whole.copy(), {*inner, *outer}
    graph.remove_nodes_from(name for name in whole if name not in shown)
    return graph


def _depths(graph: "nx.DiGraph[str]", skeleton: Skeleton) -> dict[str, int]:
    depth = {
        name: at for at, layer in enumerate(nx.topological_generations(graph)) for name in layer
    }
    if not graph.out_degree(skeleton.objective):
        others = (at for name, at in depth.items() if name != skeleton.objective)
        depth[skeleton.objective] = max(depth[skeleton.objective], *others, 1)
    return {name: depth[name] for name in graph}


def _heights(
    slots: "nx.DiGraph[Slot]", layers: list[list[Slot]], room: dict[Slot, float]
) -> dict[Slot, float]:
    """Return each slot's vertical centre. Alternating sweeps level it with its neighbours."""
    y: dict[Slot, float] = {}
    for layer in layers:
        y |= _stacked(dict.fromkeys(layer, 0.0), room)
    for sweep in range(9):
        forward = sweep % 2 == 0
        for layer in layers[1:] if forward else layers[-2::-1]:
            wanted = {}
            for slot in layer:
                near = [y[other] for other in (slots.pred if forward else slots.succ)[slot]]
                wanted[slot] = sum(near) / len(near) if near else y[slot]
            y |= _stacked(wanted, room)
    top = min(y[slot] - room[slot] / 2 for slot in y) - _PAD
    return {slot: round(at - top, 1) for slot, at in y.items()}


def _stacked(wanted: dict[Slot, float], room: dict[Slot, float]) -> dict[Slot, float]:
    """Return the centres nearest to those `wanted` that do not overlap (isotonic regression)."""
    offsets, total = {}, 0.0
    pools: list[list[float]] = []
    for slot in sorted(wanted, key=wanted.__getitem__):
        offsets[slot], total = total + room[slot] / 2, total + room[slot]
        pools.append([wanted[slot] - offsets[slot]])
        while len(pools) > 1 and sum(pools[-2]) / len(pools[-2]) > sum(pools[-1]) / len(pools[-1]):
            pools[-2:] = [pools[-2] + pools[-1]]
    shifts = (sum(pool) / len(pool) for pool in pools for _ in pool)
    return {slot: at + shift for (slot, at), shift in zip(offsets.items(), shifts, strict=True)}


def _wrapped(name: str, width: int) -> list[str]:
    """Wrap a name onto at most three lines, between its words where possible."""
    lines = [""]
    for word in re.findall(r"[^ _.-]*[ _.-]*", name[: 4 * LINE_WIDTH]):
        if lines[-1] and word and _width(lines[-1] + word) > width:
            lines.append("")
        for character in word:
            if _width(lines[-1] + character) > max(width, LINE_WIDTH):
                lines.append("")
            lines[-1] += character
    return lines if len(lines) <= 3 else [*lines[:2], lines[2][:-1] + "…"]


def _width(text: str) -> float:
    """Estimate a text's width in ordinary letters. The reader's font is unknown."""
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    broad = sum(character.isupper() or character in "mw@%<>=+#&~^" for character in text)
    return len(text) + wide + 0.7 * broad
