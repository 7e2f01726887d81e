"""Keeps a benchmark's raw rows in `results/<name>.jsonl`, and turns them into Markdown tables."""

import json
import math
import re
import statistics
import sys
from pathlib import Path

RESULTS = Path(__file__).with_name("results")
MARKED = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end of table -->)", re.DOTALL)


def measured(name, cases, measure, folder=RESULTS):
    """One row per case, a dict of keywords for `measure`. Rows already on file are not redone."""
    path = folder / f"{name}.jsonl"
    rows = []
    for case in cases:
        # Read each time, so that two processes can share the work from opposite ends.
        lines = path.read_text().splitlines() if path.exists() else []
        row = next((r for r in map(json.loads, lines) if case.items() <= r.items()), None)
        if row is None:
            row = case | measure(**case)
            with path.open("a") as file:
                file.write(json.dumps(row) + "\n")
            print(row, file=sys.stderr, flush=True)
        rows.append(row)
    return rows


def where(rows, **keys):
    """The rows with these values."""
    return [row for row in rows if keys.items() <= row.items()]


def mean_and_error(values, places=2):
    """Such as `22.61 ± 0.12`: the mean and its standard error."""
    error = statistics.stdev(values) / math.sqrt(len(values))
    return f"{statistics.fmean(values):.{places}f} ± {error:.{places}f}"


def markdown_table(header, lines):
    """The text of a Markdown table."""
    if not lines:
        return "Not run yet.\n"
    rows = ["| " + " | ".join(map(str, cells)) + " |\n" for cells in (header, *lines)]
    return "".join([rows[0], "|---" * len(header) + "|\n", *rows[1:]])


def print_table(header, lines):
    """Print a Markdown table."""
    print(markdown_table(header, list(lines)))


def filled(page, tables):
    """The page's text, with today's table between each pair of markers."""
    return MARKED.sub(lambda found: f"{found[1]}\n{tables[found[2]]}\n{found[3]}", page)
