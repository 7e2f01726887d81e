"""Runs `auto` and its peers on the same budgets, and prints how they compare.

Runs that already have a raw row are skipped. The peers need the `bench` extra. The rules are in
docs/results/comparison.md.
"""

import argparse
import re
from pathlib import Path

from comparison import store
from comparison.figure import draw
from comparison.methods import METHODS, cases
from comparison.scores import Scores
from comparison.suite import PROBLEMS, VARIANTS
from comparison.tables import tables
from harness import RESULTS, filled

ROOT = Path(__file__).parents[1]
PAGES = (ROOT / "README.md", ROOT / "docs" / "results" / "comparison.md")
FIGURE = ROOT / "docs" / "images" / "comparison.png"


def seed_range(text):
    found = re.fullmatch(r"(\d+)(?:-(\d+))?", text)
    if found and (seeds := range(int(found[1]), int(found[2] or found[1]) + 1)):
        return seeds
    raise argparse.ArgumentTypeError(f"{text!r} is neither a seed nor a range such as 1-20")


def arguments(words):
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, names in (("--methods", [*METHODS]), ("--problems", [*PROBLEMS, *VARIANTS])):
        parser.add_argument(flag, nargs="+", choices=names, metavar="NAME", help=", ".join(names))
    parser.add_argument("--seeds", type=seed_range, help="a seed, or a range such as 1-20")
    parser.add_argument("--redo", action="store_true", help="first drop the chosen methods' rows")
    parser.add_argument("--no-run", action="store_true", help="use only the rows on file")
    parser.add_argument("--figure", type=Path, help="draw the figure in this file")
    place = parser.add_mutually_exclusive_group()
    place.add_argument("--write", action="store_true", help="rewrite the docs' tables and figure")
    place.add_argument("--results", type=Path, default=RESULTS, help="another folder of raw rows")
    given = parser.parse_args(words)
    if given.redo and not given.methods:
        parser.error("--redo drops rows, so say whose with --methods")
    if not cases(given.methods, given.problems, given.seeds):
        parser.error(f"only auto runs on {', '.join(given.problems)}")
    return given


def main(words=None):
    given = arguments(words)
    chosen = given.methods, given.problems, given.seeds
    if given.redo:
        store.drop(given.results, *chosen)
    if not given.no_run:
        store.complete(given.results, cases(*chosen))
    scores = Scores(given.results)
    made = tables(scores)
    for name, table in made.items():
        print(f"## {name}\n\n{table}")
    if given.figure:
        draw(scores, given.figure)
    if given.write:
        draw(scores, FIGURE)
        for page in PAGES:
            page.write_text(filled(page.read_text("utf-8"), made), "utf-8")


if __name__ == "__main__":
    main()
