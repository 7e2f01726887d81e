"""The raw rows: `peers/<method>.jsonl` in a folder of results, with a line for each run."""

import json

from harness import measured

from comparison.methods import METHODS, measure


def read(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def rows_in(folder):
    return [row for method in METHODS for row in read(_path(folder, method))]


def complete(folder, cases):
    """Run the cases that have no row yet."""
    (folder / "peers").mkdir(parents=True, exist_ok=True)
    done = set(map(_key, rows_in(folder)))
    for case in cases:
        if _key(case) not in done:
            measured(_path(folder, case["method"]).absolute().with_suffix(""), [case], measure)


def drop(folder, methods, problems=None, seeds=None):
    """Remove these methods' rows, or only those of some problems or seeds."""
    for path in (_path(folder, method) for method in methods):
        kept = [
            json.dumps(row) + "\n"
            for row in read(path)
            if (problems and row["problem"] not in problems) or (seeds and row["seed"] not in seeds)
        ]
        if kept:
            path.with_suffix(".new").write_text("".join(kept))
            path.with_suffix(".new").replace(path)
        else:
            path.unlink(missing_ok=True)


def _path(folder, method):
    return folder / "peers" / f"{method}.jsonl"


def _key(row):
    return row["problem"], row["method"], row["seed"]
