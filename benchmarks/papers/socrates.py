"""Table 1 and the queue comparison of the SOCRATES paper, and ablations of its four parts.

Every method gets 100 replications, confirmation included, and the same 100 random rows of history
for each seed. The figure is the true expected cost of its pick. Rules do all planning.
"""

import contextlib
import statistics
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
from comparison.verdicts import interval
from harness import markdown_table, where
from matplotlib.figure import Figure

import simwright as sw
from papers.pages import claims_table, verdict
from simwright.problems import queue_network, warehouse
from simwright.runtime.run import Run
from simwright.runtime.setup import prepare

PROBLEMS = {"warehouse": "Warehouse", "queue": "Queue network"}
SINGLES = ("bo-ei", "bo-ucb", "bo-pi", "ga", "pso")
HYBRIDS = ("bo-ei:50,ga:50", "bo-ucb:25,pso:25,bo-pi:50", "ga:20,bo-ei:40,bo-pi:40")
METHODS = (*SINGLES, *HYBRIDS, "socrates", "auto")
FAMILIES = (SINGLES[:3], SINGLES[3:])
# The means in the paper's Table 1.
PAPER_COSTS = dict(
    zip(SINGLES + HYBRIDS, (28.27, 28.5, 28.2, 28.68, 43.97, 26.52, 27.44, 27.58), strict=True)
)
PARTS = {
    "skeleton": "The skeleton: every variable causes the cost directly",
    "ensemble": "The ensemble: the best replica alone",
    "revision": "Revision: the planner's first schedule",
    "adaptation": "Online adaptation: no check of the forecast",
}
SEEDS, ABLATED_SEEDS = 10, 6
BUDGET = HISTORY = 100
# The numbers of replications after which the lowest cost so far is noted.
STEPS = (10, 20, 30, 40, 50, 60, 70, 80)


def true_cost(problem, design):
    if problem == "warehouse":
        return warehouse.expected_cost(design)
    costs = (queue_network.simulate(design, seed)["cost"] for seed in range(200))
    return statistics.fmean(costs)


@contextlib.contextmanager
def switched_off(part, variables):
    """Switch off one part of `socrates`, and yield any keywords that this takes."""
    from simwright.graphs.search import effort, planning
    from simwright.tools.replicas import learner

    propose = planning.PlanningNodes._proposal

    def unrevised(nodes, state, current, origin):
        return current.model_copy() if current else propose(nodes, state, current, origin)

    patches = {
        "ensemble": mock.patch.object(learner, "QUICK", replace(learner.QUICK, members=1)),
        "revision": mock.patch.object(planning.PlanningNodes, "_proposal", unrevised),
        "adaptation": mock.patch.dict(
            effort.EFFORTS, quick=replace(effort.EFFORTS["quick"], checks=0)
        ),
    }
    with patches.get(part, contextlib.nullcontext()):
        yield {"causes": {"cost": list(variables)}} if part == "skeleton" else {}


def measure(problem, method, without, seed):
    setup = prepare({"budget": BUDGET, "simulator": {"builtin": problem}})
    space, rng = setup.problem.space, np.random.default_rng([2024, seed])
    simulate = setup.simulator
    designs = [space.decode(point) for point in space.sample(rng, HISTORY)]
    history = [design | simulate(design, int(rng.integers(2**31))) for design in designs]
    with tempfile.TemporaryDirectory() as folder, switched_off(without, space.variables) as keys:
        started = time.process_time()
        answer = sw.optimize(
            simulate,
            space.variables,
            minimize="cost",
            constraints=setup.spec.constraints,
            history=history,
            budget=BUDGET,
            # Left open, this would grow on the queue's heavy tail and cut a schedule's last stage.
            confirm=10,
            method=method,
            seed=seed,
            out=folder,
            **keys,
        )
        seconds = time.process_time() - started
        with Run.open(Path(folder)) as run:
            observed = [result.values["cost"] for result in run.results()[HISTORY:]]
            fits = [fit["value"]["targets"]["cost"] for fit in run.records("fit").values()]
            adaptations = len(run.records("adaptation"))
    return {
        "cost": round(true_cost(problem, answer.design), 3),
        "schedule": answer.schedule,
        "so_far": [round(min(observed[:step]), 2) for step in STEPS],
        "errors": fits[0] if fits else None,
        "adaptations": adaptations,
        "seconds": round(seconds, 1),
    }


def cases(quick):
    whole = [(method, "") for method in METHODS]
    ablated = [("socrates", part) for part in PARTS]
    return [
        {"problem": problem, "method": method, "without": without, "seed": seed}
        for seed in ((1, 2) if quick else range(1, SEEDS + 1))
        for problem in (["warehouse"] if quick else PROBLEMS)
        for method, without in whole + ablated * (seed <= (1 if quick else ABLATED_SEEDS))
    ]


class Scores:
    """The rows, by problem and method and in the order of their seeds."""

    def __init__(self, rows):
        self.rows = rows
        self.problems = [problem for problem in PROBLEMS if where(rows, problem=problem)]

    def of(self, problem, method, without="", key="cost"):
        rows = where(self.rows, problem=problem, method=method, without=without)
        return np.array([row[key] for row in rows])

    def best(self, problem, methods):
        return min(methods, key=lambda method: self.of(problem, method).mean())

    def saving(self, problem, method, rival):
        """The percentage by which the method's cost is below the rival's, paired by seed."""
        return percent_below(self.of(problem, method), self.of(problem, rival))


def percent_below(ours, theirs):
    return interval(list(100 * (theirs - ours) / theirs.mean()))


def spread_ratio(first, second):
    """The ratio of two standard deviations, and its 95% interval by a bootstrap over seeds."""
    draws = np.random.default_rng(0).integers(len(first), size=(2000, len(first)))
    with np.errstate(all="ignore"):
        ratios = first[draws].std(axis=1) / second[draws].std(axis=1)
    return first.std() / second.std(), *np.nanpercentile(ratios, [2.5, 97.5])


def claims(scores):
    def by_problem(claim, paper, figure):
        """`figure(problem)` returns our figure's text, and whether the claim held."""
        found = {problem: figure(problem) for problem in scores.problems}
        ours = "; ".join(f"{PROBLEMS[p].lower()} {text}" for p, (text, _) in found.items())
        return claim, paper, ours.capitalize(), verdict(*(held for _, held in found.values()))

    def lower(saving):
        return f"{saving.text(1, '+')}%", saving.low > 0

    def against_best_single(method):
        return lambda p: lower(scores.saving(p, method, scores.best(p, SINGLES)))

    def bayesian_lead(problem):
        means = [np.mean([scores.of(problem, m) for m in group], 0) for group in FAMILIES]
        return lower(percent_below(*means))

    def steadier(problem):
        costs = (scores.of(problem, m) for m in (HYBRIDS[0], scores.best(problem, SINGLES)))
        ratio, low, high = spread_ratio(*costs)
        return f"{ratio:.2f} ({low:.2f} to {high:.2f})", high < 1

    def earlier(problem):
        methods = "socrates", scores.best(problem, SINGLES)
        curves = (scores.of(problem, method, key="so_far") for method in methods)
        return lower(percent_below(*(curve[:, : len(STEPS) // 2].mean(1) for curve in curves)))

    def replica_error(problem):
        errors = scores.of(problem, "socrates", key="errors")
        ours, flat = (np.array([e[key] for e in errors]) for key in ("ensemble", "unstructured"))
        return lower(percent_below(ours, flat))

    return claims_table(
        [
            by_problem(
                "A planned schedule costs less than the best single algorithm",
                "6.0% less in the warehouse, and less in the queue",
                against_best_single("socrates"),
            ),
            by_problem(
                "`bo-ei:50,ga:50` costs less than the best single algorithm",
                "6.0% less in the warehouse",
                against_best_single(HYBRIDS[0]),
            ),
            by_problem(
                "That schedule varies less between runs (ratio of standard deviations)",
                "0.70",
                steadier,
            ),
            by_problem(
                "A planned schedule's best cost falls sooner (the first 40 replications)",
                "No figure",
                earlier,
            ),
            by_problem(
                "Bayesian optimisation costs less than GA and PSO",
                "22% less, on average",
                bayesian_lead,
            ),
            by_problem(
                "A skeleton lets replicas learn from few rows (test error, against one network)",
                "No figure",
                replica_error,
            ),
            (
                "A language model composes good schedules",
                "Its three best are in Table 1",
                "Rules planned these runs",
                "Not testable without a capable model in every run",
            ),
        ]
    )


def costs_table(scores):
    lines = [
        [f"`{method}`", f"{PAPER_COSTS[method]:.2f}" if method in PAPER_COSTS else ""]
        + [interval(list(scores.of(problem, method))).text(2) for problem in scores.problems]
        + [f"{np.median(scores.of(scores.problems[0], method, key='seconds')):.0f}"]
        for method in METHODS
    ]
    names = [PROBLEMS[problem] for problem in scores.problems]
    return markdown_table(["Method", "The paper's warehouse", *names, "CPU seconds"], lines)


def ablations_table(scores):
    def cells(problem, part):
        ablated = scores.of(problem, "socrates", part)
        whole = scores.of(problem, "socrates")[: len(ablated)]
        rise = interval(list(100 * (ablated - whole) / whole.mean()))
        return f"{rise.text(1, '+')}%", f"{np.sum(ablated != whole)} of {len(whole)}"

    lines = [
        [title, *(cell for problem in scores.problems for cell in cells(problem, part))]
        for part, title in PARTS.items()
    ]
    names = [name for p in scores.problems for name in (PROBLEMS[p], "Picks changed")]
    return markdown_table(["Without", *names], lines)


def default_table(scores):
    def cell(problem, rivals):
        rival = scores.best(problem, rivals)
        saving = f"{scores.saving(problem, 'auto', rival).text(1, '+')}%"
        return saving + f" (`{rival}`)" * (len(rivals) > 1)

    rivals = {"`socrates`": ["socrates"], "The best of the other eight": SINGLES + HYBRIDS}
    lines = [[name, *(cell(p, group) for p in scores.problems)] for name, group in rivals.items()]
    names = [PROBLEMS[problem] for problem in scores.problems]
    return markdown_table(["`auto`'s cost is below that of", *names], lines)


def draw(scores, path):
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    panels = figure.subplots(1, len(scores.problems), squeeze=False)[0]
    for axes, problem in zip(panels, scores.problems, strict=True):
        for method in (scores.best(problem, SINGLES), HYBRIDS[0], "socrates", "auto"):
            points = [interval(list(step)) for step in scores.of(problem, method, key="so_far").T]
            axes.plot(STEPS, [point.mean for point in points], marker=".", label=method)
            axes.fill_between(
                STEPS, *zip(*((p.low, p.high) for p in points), strict=True), alpha=0.12
            )
        axes.set(title=PROBLEMS[problem], xlabel="Replications", ylabel="Lowest cost observed")
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False)
    figure.savefig(path, dpi=100)


def tables(page):
    scores = Scores(page.measured("socrates", cases(page.quick), measure))
    draw(scores, page.image("socrates"))
    return {
        "claims": claims(scores),
        "costs": costs_table(scores),
        "ablations": ablations_table(scores),
        "default": default_table(scores),
    }
