"""Keeps a benchmark's raw rows in `results/<name>.jsonl`, so that it can stop and go on."""

import json
import math
import statistics
import sys
from pathlib import Path

RESULTS = Path(__file__).with_name("results")


def measured(name, cases, measure):
    """One row per case, a dict of keywords for `measure`. Rows already on file are not redone."""
    path = RESULTS / f"{name}.jsonl"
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


def print_table(header, lines):
    """A Markdown table."""
    for cells in (header, ["---"] * len(header), *lines):
        print("| " + " | ".join(map(str, cells)) + " |")
    print()
