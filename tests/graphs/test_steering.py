"""Replicas steer `auto`, and the run says what they changed."""

import math
import random
from unittest.mock import MagicMock

import pytest

import simwright as sw
from simwright.graphs.search.graph import _try_designs
from simwright.problems import warehouse
from support.journals import evaluations, records

VARIABLES = warehouse.warehouse().variables
STUDY = {"minimize": "cost", "budget": 50, "seed": 3}


def total_cost(design, seed):
    return warehouse.simulate(design, seed)["cost"]


def lot_cost(design, seed):
    demand = random.Random(seed).gauss(1, 0.01)
    return sum(100 * n * demand / lot + lot for n, lot in enumerate(design.values(), start=1))


@pytest.fixture(scope="module")
def steered(tmp_path_factory):
    folder = tmp_path_factory.mktemp("steered") / "run"
    return sw.optimize(total_cost, VARIABLES, **STUDY, out=folder), folder


def test_general_shapes_find_a_near_optimum_that_the_plain_search_misses(steered):
    # With planning off, the pick is typically a third above the optimum of 21.82.
    assert warehouse.expected_cost(steered[0].design) < 25.5


def test_the_answer_and_the_report_say_what_planning_changed(steered):
    answer, folder = steered
    record = list(records(folder, "steering").values())[-1]
    searched = [row for row in evaluations(folder) if row.method == "structured"]
    assert 0 < record["steered"] < record["proposals"] == len(searched)
    said = f"Replicas helped to choose {record['steered']} of {len(searched)} designs."
    assert said in answer.planning
    assert "No other schedule was rehearsed." in answer.planning
    report = (folder / "report.html").read_text()
    assert "What planning changed" in report
    assert said in report


def test_a_search_that_no_replica_steers_is_the_plain_search(tmp_path, monkeypatch):
    monkeypatch.setattr("simwright.tools.mechanisms.surrogate.LEAD_PER_ROW", math.inf)
    lots, designs = {"lot": sw.Real(1, 100), "crew": sw.Real(1, 50)}, {}
    for planning in ("off", "quick"):
        folder = tmp_path / planning
        answer = sw.optimize(
            lot_cost, lots, **STUDY | {"budget": 32}, planning=planning, out=folder
        )
        designs[planning] = [row.design for row in evaluations(folder)]
        assert bool(records(folder, "steering")) == bool(answer.planning) == (planning != "off")
    assert "No replica steered the search" in answer.planning
    assert designs["quick"] == designs["off"]


def test_ask_and_tell_is_steered_and_a_reopened_study_goes_the_same_way(tmp_path):
    def finished(folder, reopen_at):
        lots = {f"lot_{product}": sw.Real(1, 100) for product in (1, 2, 3)}
        study = sw.Study(lots, **STUDY | {"budget": 24}, out=folder)
        for step in range(14):
            if step == reopen_at:
                study = sw.Study.open(folder)
            for trial in study.ask(2):
                study.tell(trial, lot_cost(trial.design, trial.seed))
        return study.result()

    unbroken, reopened = finished(tmp_path / "a", None), finished(tmp_path / "b", 7)
    assert "Replicas helped to choose" in unbroken.planning
    assert (reopened.design, reopened.planning) == (unbroken.design, unbroken.planning)


@pytest.mark.parametrize("designs", [[], [{"x": 1.0}]])
def test_a_trial_of_designs_is_announced_only_if_there_are_some(designs):
    run = MagicMock()
    _try_designs(run, "replica optimum", designs, 0)
    assert run.progress.phase.call_count == len(designs)
