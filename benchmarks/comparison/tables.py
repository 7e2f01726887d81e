"""The comparison's Markdown tables."""

import statistics

from harness import markdown_table, where

from comparison.methods import METHODS, SEEDS
from comparison.suite import PROBLEMS, VARIANTS, load
from comparison.targets import NOT_RUN, targets, time_ratio
from comparison.verdicts import best_peer, interval

PLACES = {"clinic": 0, "sscont": 0, "ambulance": 2, "paramesti": 2}


def tables(scores):
    """Each table, by the name that marks its place."""
    return {
        "verdicts": _verdicts(scores),
        "targets": markdown_table(["What", "Target", "Measured", "Outcome"], targets(scores)),
        "scores": _by_problem(scores, _score),
        "variants": _variants(scores),
        "limit": _limit(scores),
        "claims": _by_problem(scores, _overclaim),
        "seconds": _by_problem(scores, _seconds),
        "suggestions": suggestions(scores.suggestions),
        "long-runs": long_runs(scores.long_runs),
    }


def title(problem):
    return (PROBLEMS | VARIANTS)[problem] + " (more is better)" * load(problem).problem.maximize


def _score(scores, problem, method):
    if not (values := scores.of(problem, method)):
        return NOT_RUN
    seeds = f" ({len(values)} seed{'s' * (len(values) > 1)})" * (len(values) != SEEDS)
    return interval(values).text(PLACES.get(problem, 1)) + seeds


def _overclaim(scores, problem, method):
    pairs = zip(*(scores.of(problem, method, key) for key in ("true", "claimed")), strict=True)
    gaps = [load(problem).problem.sign * (true - said) for true, said in pairs if said is not None]
    return f"{statistics.median(gaps):+z,.{PLACES.get(problem, 1)}f}" if gaps else "no claim"


def _seconds(scores, problem, method):
    return f"{statistics.median(scores.of(problem, method, 'seconds')):.1f}"


def _by_problem(scores, cell):
    lines = [
        [method.label, *(cell(scores, p, name) if scores.of(p, name) else "" for p in PROBLEMS)]
        for name, method in METHODS.items()
    ]
    return markdown_table(
        ["Method", *map(title, PROBLEMS)], [line for line in lines if any(line[1:])]
    )


def _verdicts(scores):
    lines = []
    for problem in filter(scores.peers, PROBLEMS):
        task, standing = load(problem), scores.standing(problem)
        places, peer = PLACES.get(problem, 1), best_peer(scores.peers(problem), task.problem.sign)
        verdict = ""
        if standing:
            others = [METHODS[name].label for name in standing.beaten_by if name != peer]
            verdict = f"**{standing.verdict}**: {standing.lead.text(places, '+')}"
            verdict += f"; beaten by {' and '.join(others)}" * bool(others)
            full = scores.standing(problem, least_seeds=SEEDS)
            if standing.verdict == "tie" and full and full.verdict == "ahead":
                verdict += f"; ahead of the peers with {SEEDS} seeds"
        best = "" if task.best is None else f"{task.best:,.{places}f}"
        ours, theirs = (_score(scores, problem, name) for name in ("auto", peer))
        lines += [[title(problem), best, ours, theirs, METHODS[peer].label, verdict]]
    header = ["Problem", "Best known", "`auto`", "Best peer", "Which", "Verdict, and `auto`'s lead"]
    return markdown_table(header, lines)


def _variants(scores):
    lines = [
        [title(p), _score(scores, p, "auto"), interval(scores.excess(p, "auto")).text(1)]
        for p in sorted(("warehouse", "queue", *VARIANTS), key=lambda name: name[0], reverse=True)
        if scores.of(p, "auto")
    ]
    return markdown_table(["`auto` on", "True cost", "% above the best known"], lines)


def _limit(scores):
    lines = []
    for name, method in METHODS.items():
        if rows := where(scores.rows, problem="clinic", method=name):
            met = [row["true"] for row in rows if row["feasible"]]
            costs = [f"{statistics.fmean(met):,.0f}" if met else ""]
            costs += [f"{statistics.fmean(row['true'] for row in rows):,.0f}"]
            lines += [[method.label, f"{len(met)} of {len(rows)}", *costs]]
    return markdown_table(
        ["Method", "Picks that meet the limit", "Their cost", "Cost of all picks"], lines
    )


def suggestions(rows):
    lines = []
    for size in sorted({row["size"] for row in rows}):
        own = where(rows, size=size)
        ours, theirs, before = (
            interval([row[key] for row in own]).text(3) for key in ("simwright", "optuna", "before")
        )
        lines += [[size, len(own), ours, theirs, f"{time_ratio(own):.2f}", before]]
    header = ["Results", "Seeds", "Simwright", "Optuna GP", "Ratio", "Simwright, all earlier asks"]
    return markdown_table(header, lines)


def long_runs(rows):
    lines = [
        [f"{r['spent']:,}", r["seed"], r["wall"], r["cpu"], r["peak_mb"], r["true"], r["middle"]]
        for r in sorted(rows, key=lambda row: (row["size"], row["seed"]))
    ]
    header = ["Replications", "Seed", "Wall s", "CPU s", "Peak MB", "True value", "At mid-range"]
    return markdown_table(header, lines)
