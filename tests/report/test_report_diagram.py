"""The skeleton's layout."""

from itertools import combinations

import numpy as np
import pytest

from simwright.core.skeleton import Skeleton
from simwright.report.diagram import lay_out


def tangle(inputs, inner):
    rng, names = np.random.default_rng(0), [f"x_{index}" for index in range(inputs)]
    causes = {}
    for name in (f"z_{index}" for index in range(inner)):
        causes[name] = rng.choice([*names, *causes], 3, replace=False).tolist()
    return Skeleton(inputs=names, objective="y", causes=causes | {"y": list(causes)})


@pytest.mark.parametrize(("inputs", "inner", "left_out"), [(8, 8, 0), (12, 16, 0), (200, 300, 445)])
def test_arrows_run_left_to_right_between_boxes_that_do_not_touch(inputs, inner, left_out):
    skeleton = tangle(inputs, inner)
    diagram = lay_out(skeleton, set())
    nodes = {node.name: node for node in diagram.nodes}
    drawn = [(nodes[a], nodes[b]) for a, b in skeleton.edges if a in nodes and b in nodes]
    assert diagram.left_out == left_out
    assert len(drawn) == sum(len(node.edges) for node in diagram.nodes)
    assert all(cause.x + cause.width < effect.x for cause, effect in drawn)
    for a, b in combinations(diagram.nodes, 2):
        assert a.x != b.x or abs(a.y - b.y) > (a.height + b.height) / 2
    assert all(n.height / 2 <= n.y <= diagram.height - n.height / 2 for n in diagram.nodes)


def test_parallel_chains_do_not_cross_and_unobserved_nodes_are_latent():
    causes = {"q": ["b"], "p": ["a"], "y": ["p", "q"]}
    skeleton = Skeleton(inputs=["a", "b"], objective="y", causes=causes)
    nodes = {node.name: node for node in lay_out(skeleton, {"p", "y"}).nodes}
    assert (nodes["a"].y, nodes["b"].y) == (nodes["p"].y, nodes["q"].y)
    assert [nodes[name].kind for name in "apqy"] == ["input", "observed", "latent", "objective"]
