"""When a search rehearses, what the method `socrates` does, and how schedules are compared."""

import random
from contextlib import nullcontext
from dataclasses import replace

import pytest

import simwright as sw
from simwright.core.schedule import parse_schedule
from simwright.core.search_records import Comparison
from simwright.graphs.search.effort import EFFORTS, PlanningLoop
from simwright.runtime.variable_search import SOCRATES_ALGORITHMS
from support.commands import without_report
from support.journals import evaluations, records

VARIABLES = {name: sw.Real(0, 1) for name in "ab"}
STEPS = "simwright.graphs.search.rehearsal_steps"


def bowl(design, seed):
    return random.Random(seed).gauss(10, 0.02) + 10 * sum((v - 0.3) ** 2 for v in design.values())


def history():
    rng = random.Random(0)
    designs = [{name: rng.random() for name in VARIABLES} for _ in range(30)]
    return [design | {"cost": bowl(design, seed)} for seed, design in enumerate(designs)]


def run(folder, simulate=bowl, *, report=False, **keys):
    with nullcontext() if report else without_report():
        return sw.optimize(
            simulate, VARIABLES, minimize="cost", out=folder, **{"budget": 22, **keys}
        )


@pytest.fixture(autouse=True)
def _small(monkeypatch):
    effort = replace(EFFORTS["quick"], ensembles=4, steps=2, checks=0, plan=PlanningLoop(1, 1, 1))
    monkeypatch.setitem(EFFORTS, "quick", effort)


def test_a_fast_simulator_is_not_rehearsed_and_a_resume_keeps_to_that(tmp_path, monkeypatch):
    calls = []

    def stopping(design, seed):
        calls.append(seed)
        if len(calls) == 6:
            raise sw.RunPaused("stop here")
        return bowl(design, seed)

    assert run(tmp_path, stopping, history=history()).status == "paused"
    monkeypatch.setattr(f"{STEPS}.MIN_REPLICATION_SECONDS", 0)
    monkeypatch.setattr(f"{STEPS}.MIN_SIMULATION_SECONDS", 0)
    answer = sw.resume(tmp_path, stopping)
    assert "unlikely to repay its time" in answer.notes[0]
    assert not records(tmp_path, "replicas")
    assert {row.method for row in evaluations(tmp_path) if row.phase == "search"} == {"structured"}


def test_a_slow_simulator_is_rehearsed_and_the_evidence_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(f"{STEPS}.statistics.median", lambda seconds: 600.0)
    assert not any(
        "skipped" in note for note in run(tmp_path, history=history(), report=True).notes
    )
    plan = records(tmp_path, "plan")["0/0"]
    first = Comparison(**plan["evidence"][0])
    assert [stage.method for stage in first.rival] == ["structured"]
    assert first.margin > 0.02 + 2 * first.standard_error or not first.standard_error
    report = (tmp_path / "report.html").read_text()
    assert f"{first.score:.3f} and {first.rival_score:.3f}" in report
    assert "No method gets a head start" in report
    replaced = [stage["method"] for stage in plan["stages"]] != ["structured"]
    assert replaced == any(
        c.leader == c.stages for c in (Comparison(**e) for e in plan["evidence"])
    )


@pytest.mark.parametrize("past", [None, history()], ids=["no history", "history"])
def test_socrates_plans_a_schedule_of_the_papers_algorithms(tmp_path, past):
    answer = run(tmp_path, method="socrates", history=past, budget=22 if past else 50)
    rows = [row for row in evaluations(tmp_path) if row.phase not in ("race", "confirm")]
    assert {row.method for row in rows if row.phase == "explore"} == (set() if past else {"sobol"})
    assert {row.method for row in rows if row.phase != "explore"} <= set(SOCRATES_ALGORITHMS)
    assert all(row.stream is None for row in rows)
    singles = [t for t in records(tmp_path, "trial").values() if t["origin"] == "baseline"]
    assert tuple(trial["stages"][0]["method"] for trial in singles) == SOCRATES_ALGORITHMS
    assert records(tmp_path, "plan")
    assert not records(tmp_path, "steering")
    assert (answer.planner, bowl(answer.design, 0) < 10.3) == ("rules", True)


def test_socrates_serves_ask_and_tell():
    study = sw.Study(VARIABLES, minimize="cost", budget=22, method="socrates", history=history())
    while trials := study.ask(1):
        study.tell(trials[0], bowl(trials[0].design, trials[0].seed))
    assert study.result().status == "finished"
    assert study.result().schedule.partition(":")[0] in SOCRATES_ALGORITHMS


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "socrates:10,ga:10"}, "socrates stands alone"),
        ({"method": "socrates", "planning": "off"}, "socrates always plans"),
        ({"method": "socrate"}, "Did you mean 'socrates'"),
    ],
)
def test_a_misuse_of_socrates_is_refused(tmp_path, keys, message):
    with pytest.raises(sw.InputError, match=message):
        run(tmp_path, **keys)


@pytest.mark.parametrize(
    ("score", "leader"), [(0.7, "ga"), (0.54, None), (0.5, None), (0.3, "pso")]
)
def test_only_a_clearly_higher_score_leads(score, leader):
    ga, pso = (parse_schedule(method, 10) for method in ("ga", "pso"))
    result = Comparison(
        stages=ga, rival=pso, score=score, rival_score=0.5, standard_error=0.01, margin=0.05
    )
    assert (result.leader and result.leader[0].method) == leader
