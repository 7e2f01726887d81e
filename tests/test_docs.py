"""The docs say what the code does."""

import re
from pathlib import Path
from unittest.mock import Mock

import pytest

from simwright.graphs import design_loop, discovery, planning, socrates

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
    page = (ROOT / "docs" / "architecture.md").read_text()
    drawn = [
        {edge for line in block.splitlines()[1:] for edge in edges_in(line)}
        for block in re.findall(r"```mermaid\n(.*?)```", page, re.DOTALL)
    ]
    graphs = [
        socrates.build_graph(socrates.Socrates(Mock())),
        discovery.build_graph(discovery.Discovery.__new__(discovery.Discovery)),
        planning.build_graph(planning.Planning(Mock(), Mock(), Mock(), None)),
        design_loop.build_graph(design_loop.DesignLoop(Mock())),
    ]
    assert drawn == [
        {(e.source, e.target) for e in graph.get_graph().edges if "__" not in e.source + e.target}
        for graph in graphs
    ]


def edges_in(line):
    source, targets = re.split(r" -\.?-> ", line.strip())
    return [(source, target) for target in targets.split(" & ")]
