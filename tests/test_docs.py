"""The docs say what the code does."""

import re
from importlib import import_module
from pathlib import Path
from typing import get_type_hints
from unittest.mock import Mock

import pytest

from simwright.graphs import design_loop, discovery, planning, socrates
from simwright.graphs.descent import graph as descent
from simwright.graphs.experiments import graph as experiment

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_s_snippet_finds_the_best_price(capsys):
    (snippet,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    names = {}
    exec(snippet, names)
    assert names["result"].design["price"] == pytest.approx(4.1, abs=0.5)
    assert "loaves" in capsys.readouterr().out


def test_the_architecture_page_shows_the_compiled_graphs():
    graphs = [
        socrates.build_graph(socrates.Socrates(Mock())),
        discovery.build_graph(discovery.Discovery.__new__(discovery.Discovery)),
        planning.build_graph(planning.Planning(Mock(), Mock(), Mock(), None)),
        design_loop.build_graph(design_loop.DesignLoop(Mock())),
        descent.build_graph(descent.Descending(Mock())),
        experiment.build_graph(experiment.Experiment.__new__(experiment.Experiment)),
    ]
    assert drawn_in("architecture") == [edges_of(graph) for graph in graphs]


@pytest.mark.parametrize("kind", ["contexts", "tree", "calibration"])
def test_a_kind_s_page_shows_its_compiled_graph(kind):
    module = import_module(f"simwright.graphs.{kind}.graph")
    nodes = get_type_hints(module.build_graph)["nodes"]
    assert drawn_in(kind) == [edges_of(module.build_graph(nodes.__new__(nodes)))]


def drawn_in(name):
    page = (ROOT / "docs" / f"{name}.md").read_text()
    return [
        {edge for line in block.splitlines()[1:] for edge in edges_in(line)}
        for block in re.findall(r"```mermaid\n(.*?)```", page, re.DOTALL)
    ]


def edges_of(graph):
    return {
        (e.source, e.target) for e in graph.get_graph().edges if "__" not in e.source + e.target
    }


def edges_in(line):
    source, targets = re.split(r" -\.?-> ", line.strip())
    return [(source, target) for target in targets.split(" & ")]
