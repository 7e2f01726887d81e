"""Replicas steer `auto`, and the run says what they changed."""

import random

import pytest

import simwright as sw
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


def test_planning_off_fits_no_replica(tmp_path):
    answer = sw.optimize(
        total_cost, VARIABLES, **STUDY | {"budget": 20}, planning="off", out=tmp_path
    )
    assert answer.planning == ""
    assert not records(tmp_path, "steering")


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
