"""Lays a run's graph out as an arc diagram, which stays readable at the width of a phone.

The nodes stand in one column, in an order that the run can follow. An edge to the next node is
straight, one that skips nodes bends to the right, and one that loops back bends to the left.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

# In pixels: the picture's width, a node's size, the distance between rows, and the widest bend.
WIDTH, NODE_WIDTH, NODE_HEIGHT, _ROW, _MAX_BEND = 280, 132, 24, 37, 88


@dataclass(frozen=True)
class WorkflowDiagram:
    """The middle of each node by its name, and each edge as its two ends and an SVG path."""

    rows: dict[str, float]
    edges: list[tuple[str, str, str]]
    height: float
    width: float = WIDTH
    node_width: float = NODE_WIDTH
    node_height: float = NODE_HEIGHT


def lay_out_workflow(following: Mapping[str, Sequence[str]]) -> WorkflowDiagram:
    """Return the diagram of a graph, given the nodes that may follow each node."""
    rows = {name: _ROW * (index + 0.5) for index, name in enumerate(following)}
    edges = [
        (source, target, _path(rows[source], rows[target]))
        for source, targets in following.items()
        for target in targets
        if target in rows
    ]
    return WorkflowDiagram(rows, edges, _ROW * len(rows))


def _path(start: float, end: float) -> str:
    steps = round((end - start) / _ROW)
    if steps == 1:
        return f"M{WIDTH / 2:g} {start + NODE_HEIGHT / 2:g}V{end - NODE_HEIGHT / 2 - 1:g}"
    side = 1 if steps > 0 else -1
    edge = WIDTH / 2 + side * (NODE_WIDTH / 2 + 1)
    bend = edge + side * min(26 + 8 * abs(steps), _MAX_BEND)
    # An edge leaves below a node's middle and arrives above it, so that a loop shows as one.
    start, end = start + 5, end - 5
    return f"M{edge:g} {start:g}C{bend:g} {start:g} {bend:g} {end:g} {edge:g} {end:g}"
