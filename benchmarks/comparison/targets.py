"""The project's targets for `auto`. Each is judged by the mean, and shown with its interval."""

import statistics

from harness import where

from comparison.methods import SEEDS
from comparison.suite import PROBLEMS
from comparison.verdicts import difference, interval

NOT_RUN = "not run"


def targets(scores):
    """Lines of what is measured, the target, the figure and the outcome."""
    plain, skeleton, wrong, queue = (
        scores.excess(problem, "auto")
        for problem in ("warehouse", "warehouse-skeleton", "warehouse-wrong", "queue")
    )
    return [
        ["Warehouse, total cost only: % above the optimum", *_at_most(10, plain)],
        ["The same, with per-product costs and the skeleton", *_at_most(3, skeleton)],
        ["The same, with a wrong skeleton: points above the first row", *_at_most(5, wrong, plain)],
        ["Queue network: % above the best known", *_at_most(12, queue)],
        ["SAN-1: true value", *_at_most(23, scores.of("san", "auto"))],
        *_suite(scores),
        *(_suggestion(size, where(scores.suggestions, size=size)) for size in (50, 100, 300)),
        _long_run(1_000, 5, where(scores.long_runs, size=1_000)),
        _long_run(10_000, 15, where(scores.long_runs, size=10_000)),
    ]


def _outcome(met, seeds=SEEDS):
    return ("met" if met else "**missed**") + (f", on {seeds} of {SEEDS} seeds" * (seeds < SEEDS))


def _at_most(bound, *samples):
    """For one sample's mean, or the difference of two."""
    if not all(samples):
        return [f"at most {bound}", "", NOT_RUN]
    found = interval(*samples) if len(samples) == 1 else difference(*samples)
    outcome = _outcome(found.mean <= bound, min(map(len, samples)))
    doubt = "; the interval includes the target" * bool(found.low <= bound < found.high)
    return [f"at most {bound}", found.text(1), outcome + doubt]


def _suite(scores):
    standings = [scores.standing(problem) for problem in PROBLEMS]
    verdicts = [standing.verdict for standing in standings if standing]
    seeds = min(len(scores.of(problem, "auto")) for problem in PROBLEMS)
    ahead, behind = verdicts.count("ahead"), verdicts.count("behind")
    for what, target, count, met in (
        ("Problems on which it is behind a peer", "none", behind, not behind),
        ("Problems on which it is ahead of the best peer", "at least 5 of 8", ahead, ahead >= 5),
    ):
        figure = f"{count} of {len(verdicts)}" if verdicts else ""
        yield [what, target, figure, _outcome(met, seeds) if all(standings) else NOT_RUN]


def time_ratio(rows):
    return sum(row["simwright"] for row in rows) / sum(row["optuna"] for row in rows)


def _suggestion(size, rows):
    line = [f"A suggestion at {size} results: time over Optuna GP's", "at most 0.5"]
    if not rows:
        return [*line, "", NOT_RUN]
    return [*line, f"{time_ratio(rows):.2f}", _outcome(time_ratio(rows) <= 0.5)]


def _long_run(size, limit, rows):
    line = [f"{size:,} replications, 50 variables", f"under {limit} minutes and 2 GB"]
    if not rows:
        return [*line, "", NOT_RUN]
    minutes = statistics.fmean(row["wall"] for row in rows) / 60
    peak = max(row["peak_mb"] for row in rows) / 1000
    return [*line, f"{minutes:.1f} minutes, {peak:.2f} GB", _outcome(minutes < limit and peak < 2)]
