"""Whole studies with several objectives. `tests/contracts` also kills, resumes and amends them."""

import csv
import io
import json
import random
import re
from enum import Enum
from itertools import pairwise
from pathlib import Path

import pytest

import simwright as sw
from support.commands import simwright
from support.toolbox import User

VARIABLES = {"x": sw.Real(0, 1), "waste": sw.Real(0, 1)}
GOAL = {"minimize": "cost", "maximize": "service"}
ROWS = [{"x": x, "waste": waste} for x in (0.1, 0.5, 0.9) for waste in (0.2, 0.9)]


def true_values(design):
    """Service costs money. The front has every x, and a waste of 0.2."""
    x, loss = design["x"], 4 * (design["waste"] - 0.2) ** 2
    return {"cost": x**2 + loss, "service": x - loss, "load": x}


def simulate(design, seed):
    noise = random.Random(seed).gauss(0, 0.05)
    return {name: value + noise for name, value in true_values(design).items()}


def never(design, seed):
    raise AssertionError("nothing may be spent")


def confirmed(answer):
    return [point for point in answer.front if point.confirmed]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("front") / "run"
    study = {"baseline": {"x": 0.5, "waste": 0.9}, "labels": {"cost": "<b>bill</b>"}, **GOAL}
    return sw.optimize(simulate, VARIABLES, budget=60, out=folder, **study), folder


def test_the_front_is_found_along_its_whole_length(finished):
    answer, _ = finished
    xs = [point.design["x"] for point in answer.front]
    assert max(b - a for a, b in pairwise([0, *sorted(xs), 1])) < 0.25
    assert sorted(abs(point.design["waste"] - 0.2) for point in answer.front)[len(xs) // 2] < 0.05
    for a, b in pairwise(point.estimates for point in answer.front):
        assert (a["cost"].mean < b["cost"].mean, a["service"].mean < b["service"].mean) == (1, 1)


def test_the_short_list_is_estimated_from_its_own_fresh_common_seeds(finished):
    answer, folder = finished
    rows = list(csv.DictReader(io.StringIO(simwright("export", folder).out)))
    searched = {row["seed"] for row in rows if row["phase"] != "confirm"}
    fresh = {row["seed"] for row in rows if row["phase"] == "confirm"}
    assert (len(rows), len(fresh), fresh & searched) == (60, 6, set())
    assert len(confirmed(answer)) == 3
    for point in confirmed(answer):
        costs = [simulate(point.design, int(seed))["cost"] for seed in fresh]
        assert point.estimates["cost"].mean == pytest.approx(sum(costs) / 6)
    assert {p.estimates["cost"].replications for p in answer.front if not p.confirmed} == {0}


def test_the_answer_is_the_balanced_point_with_its_gain_in_each_objective(finished):
    answer, folder = finished
    middle = confirmed(answer)[1]
    assert (answer.design, answer.estimate) == (middle.design, middle.estimates["cost"])
    assert 0.35 < answer.design["x"] < 0.8
    assert [gain.low > 1 for gain in answer.trade_off.gains.values()] == [True, True]
    assert sw.Answer(**json.loads((folder / "result.json").read_text())).front == answer.front


def test_the_summary_and_the_report_say_what_each_step_costs_and_buys(finished):
    answer, folder = finished
    text, page = sw.summarize(answer), (folder / "report.html").read_text()
    assert "From A to B: the price is a rise in <b>bill</b> of 0." in text
    assert ", and the gain is a rise in service of 0." in text
    assert f"Not confirmed: {len(answer.front) - 3} designs" in text
    assert "What each step costs and buys" in page
    assert "a rise in &lt;b&gt;bill&lt;/b&gt; of" in page
    assert "<b>bill" not in page


def test_the_front_is_exported_and_plotted(finished):
    answer, folder = finished
    rows = list(csv.DictReader(io.StringIO(simwright("export", folder, "--front").out)))
    assert [float(row["service.low"]) for row in rows] == [
        point.estimates["service"].low for point in answer.front
    ]
    assert [float(r["x"]) for r in rows if r["balanced"].lower() == "true"] == [answer.design["x"]]
    (axes,) = sw.load(folder).plot("front").axes
    assert axes.get_ylabel() == "service: higher is better"


def test_two_fronts_are_not_ranked_by_their_first_objective(finished):
    other = sw.select(simulate, ROWS, budget=30, **GOAL)
    table = str(sw.compare([sw.load(finished[1]), other.run]))
    assert "minimize cost, maximize service" in table
    assert "Gain over" not in table


def test_a_limit_cuts_the_front_short_and_failures_are_avoided():
    def fragile(design, seed):
        if design["x"] < 0.15:
            raise ValueError("too little")
        return simulate(design, seed)

    answer = sw.optimize(fragile, VARIABLES, constraints="load <= 0.6", budget=60, batch=3, **GOAL)
    xs = [point.design["x"] for point in answer.front]
    assert 0.1 < min(xs) < 0.35 < 0.45 < max(xs) < 0.65
    assert answer.feasible
    assert all(point.constraints[0].verdict != "broken" for point in confirmed(answer))


def test_no_wait_is_predicted_to_be_negative():
    def queue(design, seed):
        excess = max(0.4 - design["x"], 0)
        return {"cost": design["x"], "wait": excess * random.Random(seed).expovariate(1)}

    answer = sw.optimize(queue, {"x": sw.Real(0, 1)}, minimize=["cost", "wait"], budget=40, batch=7)
    assert min(point.estimates["wait"].mean for point in answer.front) >= 0
    assert max(point.design["x"] for point in answer.front) < 0.6


def test_if_no_design_meets_a_limit_the_answer_is_the_closest_one():
    answer = sw.select(simulate, ROWS, constraints="load <= -1", budget=40, **GOAL)
    assert (answer.feasible, answer.design["x"], len(answer.front)) == (False, 0.1, 1)
    assert sw.summarize(answer).startswith("The closest is row")


def test_a_deterministic_front_is_exact_and_has_the_values_of_choices():
    size = Enum("Size", {"small": 0.1, "medium": 0.5, "large": 0.9})

    def exact(design, seed):
        return true_values({"x": design["size"].value, "waste": design["waste"] / 5})

    variables = {"size": sw.Choice(list(size)), "waste": sw.Integer(0, 3)}
    answer = sw.optimize(exact, variables, deterministic=True, budget=20, **GOAL)
    assert [point.design for point in answer.front] == [{"size": s, "waste": 1} for s in size]
    assert (answer.evaluations, answer.design["size"]) == (12, size.medium)
    assert all(
        p.confirmed and p.estimates["cost"].low == p.design["size"].value ** 2 for p in answer.front
    )


def test_a_deterministic_front_confirms_its_own_results_and_a_few_of_a_history():
    history = [(row := {"x": i / 9, "waste": 0.2}) | true_values(row) for i in range(10)]
    simulated = []

    def exact(design, seed):
        simulated.append(design)
        return true_values(design)

    study = {"history": history, "deterministic": True, "batch": 9, **GOAL}
    answer = sw.optimize(exact, VARIABLES, budget=21, **study)
    assert all(point.confirmed == (point.design in simulated) for point in answer.front)
    assert 7 <= len(answer.front) - len(confirmed(answer)) < 10 < len(confirmed(answer))


def test_three_objectives_over_orders_and_conditions():
    def line(design, seed):
        early = design["order"].index("a")
        return {
            "a": early,
            "b": 2 - early + design.get("extra", 0),
            "c": random.Random(seed).random() - early,
        }

    variables = {
        "order": sw.Permutation(["a", "b", "c"]),
        "kind": sw.Choice(["plain", "fancy"]),
        "extra": sw.Real(1, 2, when="kind == 'fancy'"),
    }
    answer = sw.optimize(line, variables, minimize=["a", "b", "c"], budget=54, batch=6)
    assert {(p.design["order"].index("a"), p.design["kind"]) for p in confirmed(answer)} == {
        (place, "plain") for place in range(3)
    }
    assert {
        answer.front[step.start].design == answer.design for step in answer.trade_off.steps
    } == {True}


def test_a_selection_keeps_the_rows_that_no_other_beats_and_can_be_confirmed_further(tmp_path):
    answer = sw.select(simulate, ROWS, budget=60, out=tmp_path / "run", **GOAL)
    assert [point.row for point in answer.front] == [1, 3, 5]
    assert sw.summarize(answer).startswith("For a balance of the objectives, use row 3 (B):")
    again = sw.resume(tmp_path / "run", simulate, confirm=60)
    assert [(p.row, p.estimates["cost"].replications) for p in again.front] == [
        (1, 20),
        (3, 20),
        (5, 20),
    ]


def risky(design, seed):
    """The mean loss is the same everywhere, so only its tail is worth paying for."""
    return {"cost": design["x"], "loss": (2.1 - 2 * design["x"]) * random.Random(seed).gauss(0, 1)}


@pytest.mark.parametrize(
    ("study", "designs"),
    [(sw.optimize, {"x": sw.Real(0, 1)}), (sw.select, [{"x": x} for x in (0, 0.5, 1)])],
)
def test_a_risk_measure_is_traded_against_a_mean(study, designs):
    answer = study(risky, designs, minimize=["cost", "cvar(loss, 0.5)"], budget=130, batch=10)
    cheap, _, safe = (point.estimates["cvar(loss, 0.5)"] for point in confirmed(answer))
    assert cheap.mean > 3 * safe.mean > 0
    assert "a fall in the mean of the highest half of loss" in sw.summarize(answer)


def test_a_time_limit_leaves_the_short_list_enough_replications_for_a_risk_measure():
    goal = {"minimize": ["cost", "quantile(loss, 0.8)"], "labels": {"loss": {"unit": "euros"}}}
    answer = sw.optimize(risky, {"x": sw.Real(0, 1)}, time_limit=0.01, **goal)
    estimates = [point.estimates["quantile(loss, 0.8)"] for point in confirmed(answer)]
    assert {(estimate.replications, estimate.confidence) for estimate in estimates} == {(23, 0.95)}
    assert "an answer needs at least 66 replications" in " ".join(answer.notes)
    assert re.search(r"The 80th percentile of loss: \S+ euros", sw.summarize(answer))


def test_a_lone_confirmed_design_is_not_passed_off_as_the_best_balance(finished):
    answer, _ = finished
    front = [
        point for point in answer.front if point.design == answer.design or not point.confirmed
    ]
    trade_off = answer.trade_off.model_copy(update={"steps": []})
    alone = answer.model_copy(update={"front": front, "trade_off": trade_off})
    assert "Only this one is confirmed, so it may lie near one end" in sw.summarize(alone)
    assert "Only this one" not in sw.summarize(answer)


def test_ask_and_tell_takes_results_in_any_order():
    study = sw.Study(VARIABLES, budget=40, **GOAL)
    while trials := study.ask(5):
        for trial in reversed(trials):
            study.tell(trial, simulate(trial.design, trial.seed))
    answer = study.result()
    assert (answer.status, answer.evaluations, len(confirmed(answer))) == ("finished", 40, 2)


def test_a_chat_adds_an_objective_to_a_finished_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(
        "def simulate(design, seed):\n"
        "    return {'cost': design['x'], 'wait': 1 - design['x'] + seed % 7 / 70}"
    )
    user = User(Path.cwd(), simulators=["model.py"])
    variables = {"x": {"type": "real", "low": 0, "high": 1}}
    user("draft_study", simulator="model.py", minimize="cost", variables=variables, budget=12)
    user("start_run")
    user("amend_study", minimize='["cost", "wait"]')
    output = user("extend_run", more=28)
    assert output.data["objectives"] == {"cost": "minimize", "wait": "minimize"}
    assert [point["name"] for point in output.data["front"]] == ["A", "B"]
    assert "From A to B" in user("explain_result").text
    assert [*user("compare_designs", against={"x": 1}).data["gains"]] == ["cost", "wait"]


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"minimize": ["a", "b", "c", "d"]}, "name 5 objectives, and the limit is 4"),
        ({"minimize": ["cost", "service"]}, "name 'service' twice"),
        ({"minimize": ["cost", "x"]}, "the objective 'x' is a variable"),
        ({"method": "sobol:5,ga:5"}, "ga takes one objective"),
        ({"method": "socrates"}, "socrates takes one objective"),
        ({"method": "lgso"}, "lgso takes one objective"),
        ({"min_gain": 1}, "min_gain is an amount of one objective"),
        ({"failure_value": 9}, "counts as for 'service'"),
        ({"confirm": 3}, "Give 4 or more"),
        ({"budget": 11}, "Give a budget of at least 12"),
        ({"minimize": "quantile(cost, 0.95)"}, r"needs 99 for quantile.* at least 218\."),
        ({"contexts": [{"day": 1}], "alternatives": ROWS}, "kind contexts takes one"),
        ({"parameters": {"p": sw.Real(0, 1)}}, "kind calibration takes one"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_spent(study, message):
    with pytest.raises(sw.InputError, match=message):
        sw.optimize(never, VARIABLES, **({"budget": 100} | GOAL | study))


@pytest.mark.parametrize(
    "study", [{"method": "ocba"}, {"confidence": 0.9, "tolerance": 1}, {"predictions": range(6)}]
)
def test_a_selection_refuses_what_is_about_one_objective(study):
    with pytest.raises(sw.InputError, match="several objectives"):
        sw.select(never, ROWS, budget=100, **GOAL, **study)


def test_the_optimiser_tools_refuse_several_objectives():
    with pytest.raises(sw.InputError, match="kind optimizers takes one"):
        sw.optimizer_tools(never, VARIABLES, budget=100, **GOAL)
