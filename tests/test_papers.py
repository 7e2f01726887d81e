"""The papers' pages show the rows that are on file, and name files that exist."""

import re
import sys
from pathlib import Path

import pytest

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

import remake_papers
from harness import RESULTS, measured
from papers.pages import Page, claims_table, verdict

ROOT = remake_papers.ROOT


class PageOnFile(Page):
    def measured(self, name, cases, measure):
        def refuse(**case):
            pytest.fail(f"{name} has no row for {case}. Run `make papers`.")

        return measured(name, cases, refuse, self.rows)


def text(paper):
    return (ROOT / "docs" / "papers" / f"{paper}.md").read_text("utf-8")


@pytest.mark.parametrize("paper", remake_papers.PAPERS)
def test_a_page_shows_the_rows_on_file(paper, tmp_path):
    assert "<!-- table: claims -->" in text(paper)
    remade = remake_papers.remade(paper, PageOnFile(False, RESULTS, tmp_path))
    assert text(paper) == remade, "run `make papers`"


@pytest.mark.parametrize("paper", remake_papers.PAPERS)
def test_a_page_maps_its_paper_to_files_that_exist(paper):
    files = re.findall(r"`(\w+/[\w/]+\.py)`", text(paper))
    assert len(files) >= 4
    for file in files:
        assert (ROOT / file).exists() or (ROOT / "src" / "simwright" / file).exists(), file


def test_a_verdict_follows_from_the_cases_and_starts_with_an_agreed_word():
    found = verdict(True, True), verdict(True, False), verdict(False, False)
    assert found == ("Reproduced", "Partly", "Not reproduced")
    with pytest.raises(ValueError, match="must start with"):
        claims_table([("It is faster", "Twice", "1.9 ± 0.2", "Mostly true")])
