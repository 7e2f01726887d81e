"""`sw.select` as a user calls it."""

import random
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

import simwright as sw
from simwright.report.presenter import summarise

pytestmark = pytest.mark.filterwarnings("error")
PLANS = [{"plan": plan} for plan in range(8)]
FIXED = ["auto", "equal", "ocba", "eos", "sample"]
SURE = {"confidence": 0.95, "tolerance": 0.25}


def profit(design, seed):
    return random.Random(f"{seed} {design['plan']}").gauss(design["plan"], 1)


def select(simulate=profit, rows=PLANS, **study):
    study = {"maximize": "profit", "budget": 300} | study
    if study.get("method") == "kn":
        study |= SURE
    if study.get("method") in ("sample", "eos"):
        study.setdefault("predictions", [float(n) for n in range(len(rows))])
    return sw.select(simulate, rows, **study)


def logged(calls, simulate=profit):
    def call(design, seed):
        calls.append((design["plan"], seed))
        return simulate(design, seed)

    return call


@pytest.mark.parametrize("method", [*FIXED, "kn"])
@pytest.mark.parametrize("batch", [1, 50])
def test_each_method_picks_the_best_in_either_direction(method, batch):
    answer = select(method=method, batch=batch, budget=600)
    assert (answer.design, answer.selection.row, answer.feasible) == ({"plan": 7}, 8, True)
    assert answer.evaluations == 600 or method == "kn"
    assert answer.selection.leaders[0].design == answer.design
    least = select(method=method, batch=batch, maximize=None, minimize="profit")
    assert least.design == {"plan": 0}


def test_a_tenth_estimates_the_winner_on_fresh_seeds():
    calls = []
    answer = select(logged(calls))
    assert len(set(calls)) == len(calls) == 300
    assert len({seed for _, seed in calls[270:]} - {seed for _, seed in calls[:270]}) == 30
    assert {plan for plan, _ in calls[270:]} == {7}
    fresh = [profit({"plan": 7}, seed) for _, seed in calls[270:]]
    assert answer.estimate.mean == pytest.approx(np.mean(fresh))
    leader = answer.selection.leaders[0]
    assert leader.replications == Counter(plan for plan, _ in calls[:270])[7]
    assert leader.low < leader.mean < leader.high
    assert answer.selection.estimated_probability > 0.95
    assert select(budget=20).estimate.replications == 5


def test_with_no_confirmation_there_is_no_estimate():
    answer = select(confirm=0)
    assert (answer.estimate, answer.evaluations) == (None, 300)
    assert "is optimistic" in summarise(answer)


def test_the_guarantee_stops_early_on_common_seeds():
    calls = []
    answer = select(logged(calls), budget=10**6, **SURE)
    assert (answer.selection.method, answer.selection.guarantee.met) == ("kn", True)
    assert answer.selection.estimated_probability is None
    assert answer.evaluations < 1000
    assert len({seed for _, seed in calls[:8]}) == 1
    assert not {seed for _, seed in calls[:-5]} & {seed for _, seed in calls[-5:]}
    shared = select(lambda d, s: d["plan"] + random.Random(s).gauss(0, 50), budget=10**4, **SURE)
    assert (shared.design, shared.schedule) == ({"plan": 7}, f"kn:{(7 + 2) * 80}")


def test_a_short_budget_lists_who_is_still_in_and_a_higher_one_goes_on(tmp_path):
    def close(design, seed):
        return profit(design, seed) - 0.75 * design["plan"]

    terms = {"settings": {"kn": {"opening": 10}}, "confirm": 0, **SURE}
    short = select(close, budget=150, out=tmp_path, **terms)
    guarantee = short.selection.guarantee
    assert not guarantee.met
    assert len(guarantee.still_in) == guarantee.remaining > 1
    assert "Still in" in summarise(short)
    assert "still in" in (tmp_path / "report.html").read_text()
    longer, whole = sw.resume(tmp_path, close, budget=9000), select(close, budget=9000, **terms)
    assert longer.selection.guarantee.met
    assert (longer.selection, longer.evaluations) == (whole.selection, whole.evaluations)


@pytest.mark.parametrize("method", ["auto", "eos", "kn"])
def test_an_interrupted_run_resumes_to_the_unbroken_answer(tmp_path, method):
    calls = []

    def interrupted(design, seed):
        if len(calls) == 60:
            raise KeyboardInterrupt
        return profit(design, seed)

    with pytest.raises(KeyboardInterrupt):
        select(logged(calls, interrupted), method=method, batch=4, out=tmp_path)
    answer = sw.resume(tmp_path, logged(calls, interrupted))
    assert answer == select(method=method, batch=4)
    assert len(calls) == answer.evaluations + 1


def test_a_higher_budget_builds_on_all_earlier_results(tmp_path):
    select(budget=40, out=tmp_path, method="ocba")
    answer = sw.resume(tmp_path, profit, budget=50)
    assert sum(standing.replications for standing in answer.selection.leaders) == 45


def test_workers_change_nothing_for_a_given_batch():
    def simulate(design, seed):
        return random.Random(seed).gauss(design["plan"], 3)

    assert select(simulate, workers=2, batch=6, budget=80) == select(simulate, batch=6, budget=80)


@pytest.mark.parametrize("keys", [{}, {"method": "ocba"}, SURE])
def test_ask_and_tell_in_any_order(keys):
    study, late = sw.Study(alternatives=PLANS, maximize="profit", budget=150, **keys), []
    assert study.recommend() is None
    while (trials := study.ask(11)) or late:
        for trial in [*trials[:0:-1], *late]:
            study.tell(trial, profit(trial.design, trial.seed))
        late = trials[:1]
    assert study.result().design == study.recommend().design == {"plan": 7}


@pytest.mark.parametrize("method", FIXED)
def test_limits_on_outputs_and_on_columns(method):
    def simulate(design, seed):
        return {"profit": profit(design, seed), "wait": profit(design, seed + 1) + design["plan"]}

    answer = select(simulate, method=method, budget=500, constraints=["wait <= 9", "plan <= 6"])
    assert (answer.design, answer.feasible) == ({"plan": 4}, True)
    assert answer.constraints[0].verdict == "met"
    assert "alternatives, row 8: left out because it breaks plan <= 6." in answer.notes
    none = select(simulate, method=method, constraints=["wait <= -3"])
    assert (none.design, none.feasible) == ({"plan": 0}, False)


@pytest.mark.parametrize("baseline", [5, -2])
def test_a_baseline_need_not_be_listed(baseline):
    answer = select(baseline={"plan": baseline})
    assert answer.gain.mean == pytest.approx(7 - baseline, abs=0.8)
    assert (answer.evaluations, answer.selection.alternatives) == (300, 8)


@pytest.mark.parametrize("keys", [{}, SURE, {"baseline": {"plan": 9}}])
def test_a_deterministic_simulator_runs_each_once(keys):
    answer = select(lambda design, _: -abs(design["plan"] - 3.2), deterministic=True, **keys)
    assert (answer.design, answer.evaluations) == ({"plan": 3}, 8 + ("baseline" in keys))
    assert answer.estimate.low == answer.estimate.high == pytest.approx(-0.2)


@pytest.mark.parametrize("method", [*FIXED, "kn"])
def test_failing_alternatives_are_set_aside(method):
    def simulate(design, seed):
        if design["plan"] < 45 or design["plan"] == 59 or seed % 10 == 0:
            raise ValueError("no such layout")
        return profit(design, seed)

    answer = select(
        simulate, [{"plan": plan} for plan in range(60)], method=method, budget=900, seed=2
    )
    assert (answer.status, answer.design) == ("finished", {"plan": 58})
    assert "Set aside for failing more often than not: rows 1-45, 60." in answer.notes


@pytest.mark.parametrize(
    ("method", "error"), [("auto", ValueError), ("ocba", KeyError), ("kn", ValueError)]
)
def test_two_rows_that_work_are_found_among_many_that_fail(method, error):
    def simulate(design, seed):
        if design["plan"] < 198:
            raise error(design["plan"])
        return profit(design, seed)

    calls, rows = [], [{"plan": plan} for plan in range(200)]
    answer = select(logged(calls, simulate), rows, method=method, budget=5000, confirm=5)
    assert (answer.status, answer.design) == ("finished", {"plan": 199})
    assert max(plan for plan, _ in calls[:8]) < 198


@pytest.mark.parametrize(("error", "paid"), [(ValueError, 60), (NameError, 3)])
def test_a_broken_simulator_costs_one_try_of_each_row_at_most(error, paid, capsys):
    def simulate(design, seed):
        raise error("oops")

    calls, rows = [], [{"plan": plan} for plan in range(60)]
    with pytest.raises(sw.SimulatorError, match=f"first {paid} replications all failed"):
        select(logged(calls, simulate), rows, progress=True)
    assert len(calls) == len({plan for plan, _ in calls}) == paid
    assert ("The other 52 rows may work" in capsys.readouterr().err) == (paid > 8)


def test_an_outage_pauses_a_selection_before_its_rows_are_used_up():
    calls, rows = [], [{"plan": plan} for plan in range(200)]
    answer = select(logged(calls, lambda *_: 1 / (len(calls) <= 20)), rows)
    assert (answer.status, answer.evaluations, answer.failures) == ("paused", 20, 0)
    assert len(calls) < 40


def test_a_simulator_that_always_fails_stops_the_run():
    with pytest.raises(sw.SimulatorError, match="ZeroDivisionError"):
        select(lambda design, seed: 1 / 0, PLANS[:1] + PLANS[3:4])


@pytest.mark.parametrize("method", [*FIXED, "kn"])
def test_ties_zero_variance_and_extreme_values(method):
    tied = select(lambda design, _: min(design["plan"], 6), method=method, budget=100)
    assert (tied.estimate.mean, tied.selection.leaders[1].mean) == (6, 6)
    assert "There is a tie: rows 7-8 gave the same profit." in tied.notes
    never = select(lambda *_: 0.0, method=method, budget=60)
    assert never.estimate.low == 0 < never.estimate.high < 1
    assert "set deterministic" in "".join(tied.notes)
    assert "set deterministic" not in "".join(never.notes)
    assert select(lambda *_: 1, method=method, budget=60).notes == never.notes

    def mixed(design, seed):
        return {0: -1.7e308, 1: 6.0, 2: -1e12 * (seed % 7 + 1)}.get(design["plan"]) or profit(
            design, seed
        )

    assert select(mixed, method=method).design == {"plan": 7}
    assert select(lambda d, s: 1e-40 * profit(d, s), method=method).design == {"plan": 7}


@pytest.mark.parametrize("keys", [{}, {"method": "sample"}, {"confirm": 0}, SURE])
def test_one_alternative_is_only_estimated(keys):
    answer = select(rows=PLANS[2:3], budget=40, **keys)
    assert answer.design == {"plan": 2}
    assert "nothing to choose" in answer.notes[0]
    assert answer.estimate is None if "confirm" in keys else answer.estimate.replications == 39


def test_duplicates_count_once_and_keep_their_row_numbers():
    answer = select(rows=[{"plan": 0}, {"plan": 0.0}, {"plan": 5}], predictions=[1, None, 3])
    assert (answer.selection.row, answer.selection.alternatives) == (3, 2)
    assert answer.selection.predictors == {"the prediction": 1.0}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"budget": 12}, "8 to try each of 8 alternative.*at least 13"),
        ({"budget": 20, "method": "ocba"}, "twice.*at least 21.*auto needs only one"),
        ({"settings": {"auto": {"opening": 50}}}, "50 times.*at least 405"),
        ({"confirm": 1}, "Give 0, or 2 or more"),
        ({"confirm": 0, "baseline": {"plan": 1}}, "baseline needs 2"),
        ({"baseline": {"plans": 1}}, "Did you mean 'plan'"),
        ({"predictions": [1, 2]}, "has 2 values for 8 alternatives"),
        ({"predictions": [*range(7), float("nan")]}, "row 8: the prediction is missing"),
        ({"predictions": [*range(7), "9"]}, "row 8: the prediction is '9'"),
        ({"predictions": "guess"}, "no column 'guess'"),
        ({"predictions": 3}, "predictions is 3"),
        ({"method": "sample", "predictions": None}, "needs predictions"),
        ({"method": "ga"}, "'ga' is for a study with"),
        ({"settings": {"ocba": {"allocation": "all"}}}, "settings.ocba.allocation"),
        ({"confidence": 0.95}, "needs both"),
        ({"confidence": 95, "tolerance": 1}, "below 1"),
        ({"confidence": 0.9, "tolerance": 0}, "above 0"),
        ({"method": "ocba", **SURE}, "guarantees nothing"),
        ({"constraints": ["wait <= 2"], **SURE}, "does not cover"),
        ({"constraints": ["plan >= 9"]}, "leaves none"),
        ({"constraints": ["wait <= 2", "wait >= 3"]}, "no result can meet"),
        ({"constraints": ["wait == 2"]}, "cannot be shown to equal"),
        ({"rows": np.array(3)}, "Give the path of a table"),
        ({"maximize": "plan"}, "is a column"),
        ({"history": "old.csv"}, "history does not go with"),
        ({"rows": []}, "no rows"),
        ({"rows": [1, 2]}, "row 1: found 1"),
        ({"rows": [{"plan": 1}, {"plan": print}]}, "row 2: plan is <built-in"),
    ],
)
def test_bad_input_is_refused_before_anything_is_spent(keys, message):
    calls = []
    with pytest.raises(sw.InputError, match=message):
        select(logged(calls), **keys)
    assert not calls


def test_many_alternatives_give_a_small_answer():
    rows = [{"plan": plan} for plan in range(2000)]
    answer = select(lambda design, seed: design["plan"] + seed % 3, rows, budget=2400)
    assert answer.design == {"plan": 1999}
    assert len(answer.model_dump_json()) < 6000


def test_a_selection_loads_no_heavy_library():
    code = (
        "import sys, simwright as sw\n"
        "sw.select(lambda d, s: s % 5, [{'a': 0}, {'a': 1}], minimize='y', budget=20)\n"
        "assert not {'torch', 'matplotlib', 'scipy.stats', 'sklearn'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("limit", "plan"), [("wait <= 4", 4), ("wait < 4", 3), ("wait + plan <= 5", 2)]
)
@pytest.mark.parametrize("deterministic", [True, False])
def test_a_limit_on_an_output_without_noise(limit, plan, deterministic):
    def simulate(design, _):
        return {"profit": design["plan"], "wait": design["plan"]}

    answer = select(simulate, constraints=[limit], deterministic=deterministic, budget=60)
    assert (answer.design, answer.feasible) == ({"plan": plan}, True)


@pytest.mark.parametrize(("failure_value", "words"), [(None, "plus"), (9, "of which")])
def test_the_report_says_whether_a_count_includes_the_failures(tmp_path, failure_value, words):
    def simulate(design, seed):
        return design["plan"] + seed % 7 / 10 if seed % 5 else None

    rows, keys = [{"plan": 1}, {"plan": 2}], {"failure_value": failure_value, "out": tmp_path / "a"}
    sw.select(simulate, rows, minimize="y", budget=80, seed=1, **keys)
    page = (tmp_path / "a" / "report.html").read_text(encoding="utf-8")
    assert f'<span class="flag">{words} ' in page
