"""Remakes the tables and plots of the pages in docs/papers.

Rows that are on file in benchmarks/results are not measured again, so a stopped run goes on where
it was. Delete a file there to measure its rows afresh. With --quick, a few cases are measured in
under ten minutes, and the rows, pages and plots go to build/papers and leave the docs alone.
"""

import argparse
import importlib
from pathlib import Path

from harness import RESULTS, filled
from papers.pages import Page

ROOT = Path(__file__).parents[1]
DOCS, QUICK = ROOT / "docs", ROOT / "build" / "papers"
PAPERS = sorted(path.stem for path in (DOCS / "papers").glob("*.md") if path.stem != "index")
QUICK_WARNING = (
    "**This is a quick run. Its tables rest on far fewer cases than the text describes.**\n\n"
)


def remade(paper, page):
    """The text of a paper's page, with tables made from the rows."""
    script = importlib.import_module(f"papers.{paper.replace('-', '_')}")
    return filled((DOCS / "papers" / f"{paper}.md").read_text("utf-8"), script.tables(page))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("papers", nargs="*", help=f"any of {', '.join(PAPERS)}; all by default")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.papers) - set(PAPERS):
        parser.error(f"there is no page for {', '.join(unknown)}. Choose from {', '.join(PAPERS)}.")
    out = QUICK if options.quick else DOCS
    page = Page(options.quick, QUICK / "results" if options.quick else RESULTS, out / "images")
    for folder in (page.rows, page.images, out / "papers"):
        folder.mkdir(parents=True, exist_ok=True)
    for paper in options.papers or PAPERS:
        path = out / "papers" / f"{paper}.md"
        path.write_text(QUICK_WARNING * options.quick + remade(paper, page), "utf-8")
        print(f"Wrote {path.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
