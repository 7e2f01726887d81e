"""Whole studies with a risk measure, in which the best design for the mean is a risky one."""

import json
import random
from pathlib import Path

import pytest

import simwright as sw
from simwright.core.measures import read_measure
from support.commands import simwright
from support.pages import first_page
from support.toolbox import User

VARIABLES = {"x": sw.Real(0, 1)}
CVAR = {"minimize": "cvar(loss, 0.5)", "budget": 120}


def simulate(design, seed):
    """The mean loss is least at x = 0, and the spread at x = 1."""
    x = design["x"]
    loss = x + (0.02 + 8 * (1 - x) ** 2) * random.Random(seed).gauss(0, 1)
    return {"loss": loss, "profit": -loss, "cost": x}


def never(design, seed):
    raise AssertionError("nothing may be spent")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("risk") / "run"
    return sw.optimize(simulate, VARIABLES, baseline={"x": 0}, out=folder, **CVAR), folder


def test_the_search_and_the_answer_are_about_the_measure(finished):
    answer, folder = finished
    assert answer.design["x"] > 0.7
    assert (answer.objective, answer.estimate.replications) == ("cvar(loss, 0.5)", 20)
    # The baseline's mean is 0, and its measure is 8.02 * 0.798.
    assert 1 < answer.baseline.low < 6.4 < answer.baseline.high
    assert answer.gain.low > 0
    assert json.loads((folder / "result.json").read_text())["measure"] == answer.measure
    assert "mean of the highest half of loss" in (folder / "report.html").read_text()


def test_a_prediction_uses_a_design_s_own_tail_if_it_has_enough_results(finished):
    run = sw.load(finished[1])
    frame = run.frame()
    losses = sorted(frame.loc[frame["x"] == 0, "loss"])
    prediction = run.predict({"x": 0})
    assert prediction.replications == len(losses) >= 20
    assert prediction.mean == pytest.approx(read_measure(CVAR["minimize"]).of(losses))
    assert prediction.low < 6.4 < prediction.high


def test_an_interrupted_run_gives_the_same_answer_and_can_be_extended(finished, tmp_path):
    calls = []

    def interrupted(design, seed):
        calls.append(seed)
        if len(calls) == 41:
            raise KeyboardInterrupt
        return simulate(design, seed)

    with pytest.raises(KeyboardInterrupt):
        sw.optimize(interrupted, VARIABLES, baseline={"x": 0}, out=tmp_path / "run", **CVAR)
    answer = sw.resume(tmp_path / "run", interrupted)
    assert (answer.design, answer.estimate) == (finished[0].design, finished[0].estimate)
    with pytest.raises(sw.InputError, match="needs 60 more"):
        sw.resume(tmp_path / "run", interrupted, budget=130)
    assert sw.resume(tmp_path / "run", interrupted, budget=180).design["x"] > 0.7


def test_ask_and_tell_maximises_the_lower_tail():
    study = sw.Study(VARIABLES, maximize="cvar(profit, 0.5)", budget=80)
    while trials := study.ask(7):
        for trial in reversed(trials):
            study.tell(trial, simulate(trial.design, trial.seed)["profit"])
    answer = study.result()
    assert answer.design["x"] > 0.7
    assert answer.measure == "the mean of the lowest half of profit"


@pytest.mark.parametrize(
    "limit", ["probability(loss > 1.5) <= 0.1", "quantile(profit, 0.1) >= -1.5"]
)
def test_a_limit_on_risk_is_not_a_limit_on_the_mean(limit, tmp_path):
    keys = {"minimize": "cost", "constraints": [limit], "budget": 150, "batch": 4}
    answer = sw.optimize(simulate, VARIABLES, out=tmp_path / "run", **keys)
    # Every design meets the limit on average, and those from 0.73 up meet the real one.
    assert 0.66 < answer.design["x"] < 0.95
    assert answer.constraints[0].estimate.replications == 36
    limits = first_page(tmp_path / "run" / "report.html").partition("The limits")[2]
    assert "must be at" in limits
    assert "on average" not in limits


def test_a_selection_picks_the_safe_alternative(tmp_path):
    rows = [{"x": x} for x in (0, 0.2, 0.4, 0.6, 0.9)]
    answer = sw.select(simulate, rows, out=tmp_path / "run", **CVAR)
    assert answer.design == {"x": 0.9}
    assert answer.estimate.low < 0.9 + 0.1 * 0.798 < answer.estimate.high + 0.02
    assert answer.selection.estimated_probability is None


def test_the_example_is_accepted():
    ended = simwright("check", str(Path(__file__).parents[2] / "examples/risk/study.toml"))
    assert "with probability(wait > 15) <= 0.1." in ended.out
    assert "100 to estimate the winner, 100 for the baseline" in ended.out


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"minimize": "quantile(loss, 0.99)"}, "368 fresh replications.*at least 388"),
        ({"constraints": ["probability(loss > 3) <= 0.01"]}, "368 fresh replications"),
        ({"minimize": "cvar(loss, 0.9)", "baseline": {"x": 0}}, "at least 220"),
        ({"confirm": 10}, "confirm is 10, but it takes 20"),
        ({"method": "ga"}, "compares means"),
        ({"method": "socrates"}, "compares means"),
        ({"method": "lgso"}, "compares means"),
        ({"planning": "thorough"}, "not planned"),
        ({"deterministic": True}, "all alike"),
        ({"minimize": "quantile(x, 0.9)"}, "is a variable"),
        ({"constraints": ["cvar(x, 0.9) <= 1"]}, "is a variable"),
        ({"constraints": ["quantile(loss, 0.5) <= 1", "quantile(loss, .5) >= 2"]}, "no result can"),
        ({"contexts": {"t": sw.Real(0, 1)}}, "kind contexts compares only means"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_spent(keys, message):
    with pytest.raises(sw.InputError, match=message):
        sw.optimize(never, VARIABLES, **(CVAR | keys))


def test_other_ways_of_running_refuse_a_measure():
    with pytest.raises(sw.InputError, match="guarantee is about means"):
        sw.select(never, [{"x": 0}, {"x": 1}], confidence=0.9, tolerance=1, **CVAR)
    with pytest.raises(sw.InputError, match="compares only means"):
        sw.optimizer_tools(never, VARIABLES, **CVAR)


def test_the_study_tools_run_explain_and_compare_by_the_measure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(
        "import random\n\ndef simulate(design, seed):\n    x = design['x']\n"
        "    return {'loss': x + 8 * (1.01 - x) ** 2 * random.Random(seed).gauss(0, 1)}\n"
    )
    (tmp_path / "shop.toml").write_text(
        'minimize = "loss"\nbudget = 70\n[simulator]\npython = "model.py:simulate"\n'
        '[variables]\nx = { type = "real", low = 0, high = 1 }\n'
    )
    user = User(tmp_path)
    for bound in (5, 9):
        limit = f"cvar(loss, 0.5) <= {bound}"
        user("amend_study", minimize="quantile(loss, 0.9)", constraints=[limit])
    assert "<= 5" not in (tmp_path / "shop.toml").read_text()
    assert "90th percentile of loss" in user("start_run").text
    assert "Modelled quantile(loss, 0.9)" in user("explain_result").text
    gain = user("compare_designs", against={"x": 0}).data["gain"]
    assert gain["replications"] == 36
    assert gain["low"] > 0
    assert "loss" in user("discover_skeleton").data["causes"]
    with pytest.raises(sw.InputError, match="Rehearsal compares methods by means"):
        user("rehearse_schedule", schedule="ga")
