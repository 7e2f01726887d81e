"""Who races, and who may win: guesses, designs near a limit, and designs that crash."""

import numpy as np
import pytest

from simwright import Integer, Problem, Real, Request, Result
from simwright.core.constraints import parse_constraint
from simwright.core.search_records import Finalist
from simwright.tools.confirmation.finalists import finalists
from simwright.tools.confirmation.race import Race
from simwright.tools.structured.composite import CompositeObjective
from simwright.tools.structured.posterior import GroupedObservations, StructuredSurrogate
from simwright.tools.structured.settings import StructuredSettings
from simwright.tools.surrogate.observations import Observations
from support.samples import space_of

PLANS, LINE = space_of({"plan": Integer(0, 9)}), space_of({"x": Real(0, 1)})
FIRST_STREAM = 1000


def finalist(plan, means, *, doubt=1.0, noise=1.0, tried=True):
    standard_errors, noises = [doubt] * len(means), [noise] * len(means)
    return Finalist(
        design={"plan": plan},
        means=means,
        standard_errors=standard_errors,
        noises=noises,
        tried=tried,
    )


def result_of(request, values):
    return Result(request, "ok" if values else "failed", values)


def race(problem, field, simulate, budget, earlier=()):
    """The winning plan, and the plans that were run."""
    contest, asked = Race(problem, field, FIRST_STREAM), []
    contest.tell(list(earlier))
    for _ in range(budget):
        (request,) = contest.ask(1)
        asked.append(plan := request.design["plan"])
        contest.tell([result_of(request, simulate(plan, np.random.default_rng(request.stream)))])
    return contest.recommend().design["plan"], asked


def search_on_two_seeds(size=12):
    """A search that moves from the middle towards the best designs, which have every value high."""
    problem = Problem(space_of({f"x{i}": Real(0, 1) for i in range(size)}), "sales", maximize=True)
    rng = np.random.default_rng(0)
    points = (np.linspace(0.5, 0.8, 40)[:, None] + rng.normal(0, 0.05, (40, size))).clip(0, 1)
    results = [
        Result(
            Request(problem.space.decode(point), stream=int(index >= 30)),
            values={"sales": point.sum() + 2 * (index >= 30)},
        )
        for index, point in enumerate(points)
    ]
    return problem, results


@pytest.mark.parametrize("count", [2, 3, 6])
def test_one_of_the_best_designs_that_were_run_always_races(count):
    problem, results = search_on_two_seeds()
    designs = [result.request.design for result in results]
    field = finalists(problem, results, count, nominee=problem.space.middle())
    assert [f.tried for f in field] == [f.design in designs for f in field]
    assert max(designs.index(f.design) for f in field if f.tried) >= 30


def test_a_model_that_the_results_contradict_does_not_rank_the_designs():
    problem, results = search_on_two_seeds()
    observations, grouped = Observations(problem), GroupedObservations()
    observations.add_results(results)
    grouped.catch_up(observations, 0, results)
    surrogate = StructuredSurrogate(problem, StructuredSettings())
    sound = surrogate.fit(grouped)
    assert surrogate._check_seed_effects(sound) is sound
    reversed_rows = sound.rows.with_values(-sound.rows.values[:, 0])
    wrong = surrogate.fit(grouped)
    wrong.loss = CompositeObjective(
        [surrogate._fit_process("wrong", reversed_rows, [surrogate._loss_spec()], 0)]
    )
    del wrong.ranked
    assert (
        wrong.incumbent.mean() < 0.6 < 0.7 < surrogate._check_seed_effects(wrong).incumbent.mean()
    )


@pytest.mark.parametrize(("guess_costs", "winner"), [(100.5, 1), (99.5, 0)])
def test_a_guess_wins_only_by_beating_the_best_design_that_was_run(guess_costs, winner):
    def simulate(plan, rng):
        return {"cost": [guess_costs, 100.0][plan] + 5 * rng.normal()}

    field = [finalist(0, [20], noise=90, tried=False), finalist(1, [100], noise=90)]
    assert race(Problem(PLANS, "cost"), field, simulate, 4)[0] == winner


LIMITED = Problem(PLANS, "cost", limits=parse_constraint("wait <= 0"))
# A search whose costs ran from 20 to 40.
SEARCHED = [Result(Request({"plan": 9}), values={"cost": c, "wait": 0.0}) for c in range(20, 41)]


@pytest.mark.parametrize(("wait", "winner"), [(-0.2, 0), (6.0, 1)])
def test_a_ruinous_design_wins_only_if_nothing_else_is_likely_to_meet_the_limit(wait, winner):
    def simulate(plan, rng):
        return {"cost": [25.0, 900.0][plan], "wait": [wait, -5][plan] + rng.choice([-0.1, 0.1])}

    field = [finalist(0, [25, -0.3], doubt=0.2, noise=3), finalist(1, [900, -5], doubt=0.2)]
    assert race(LIMITED, field, simulate, 12, SEARCHED)[0] == winner


def test_the_race_spends_its_runs_on_settling_a_good_design():
    waits = np.linspace(0.6, -1.8, 9)

    def simulate(plan, rng):
        return {"cost": 20.0 + plan, "wait": waits[plan] + rng.normal(0, 2)}

    field = [finalist(plan, [20 + plan, w], doubt=0.25, noise=2) for plan, w in enumerate(waits)]
    winner, asked = race(LIMITED, field, simulate, 80, SEARCHED)
    assert 3 <= winner <= 7
    assert asked.count(winner) >= 12
    assert asked.count(0) == 2


def test_survivors_do_not_lift_a_finalist_above_one_that_clearly_fails_less():
    def simulate(plan, rng):
        draw = rng.normal(100, 1) if plan else rng.normal(110, 60)
        return {"cost": draw} if draw < 130 else {}

    earlier = [
        result_of(Request({"plan": plan}), simulate(plan, np.random.default_rng(seed)))
        for seed in range(40)
        for plan in (0, 1)
    ]
    field = [finalist(0, [75], noise=30), finalist(1, [100])]
    assert race(Problem(PLANS, "cost"), field, simulate, 6, earlier)[0] == 1


@pytest.mark.parametrize(
    ("chance_of_failing", "low", "high"),
    [
        (lambda x: 0.6 * max(x - 0.3, 0), 0.1, 0.75),
        (lambda x: 0.15, 0.9, 1),
        (lambda x: x > 0.8, 0.7, 0.8),
    ],
    ids=["more often as the survivors improve", "equally everywhere", "past an edge"],
)
def test_finalists_fail_no_more_than_other_designs_clearly_do(chance_of_failing, low, high):
    rng = np.random.default_rng(5)
    results = [
        result_of(
            Request({"x": x}),
            {} if rng.random() < chance_of_failing(x) else {"cost": rng.normal(-10 * x, 0.1)},
        )
        for x in rng.random(200).tolist()
    ]
    assert low < finalists(Problem(LINE, "cost"), results, 1)[0].design["x"] < high
