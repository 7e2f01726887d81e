"""Ending a run early, by `time_limit` or `min_gain`. Time passes only when a simulator says so."""

import itertools
import math
import random
import sqlite3
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

import simwright as sw
from simwright.core.contract import Request, Result
from simwright.core.problem import Problem
from simwright.core.space import Space
from simwright.runtime import clock, driver, stopping
from simwright.runtime.execution import in_process
from simwright.tools.confirmation.remaining_gain import plausible_gain
from support.commands import without_report
from support.simulated_clock import SimulatedWorkers
from support.toolbox import CLINIC, STUDY, User

VARIABLES = {"x": sw.Real(0, 1)}
QUICK = {"minimize": "cost", "method": "random"}


def bowl(design, seed):
    return 10 * (design["x"] - 0.3) ** 2 + random.Random(seed).gauss(0, 0.1)


@pytest.fixture(autouse=True)
def _no_report():
    with without_report():
        yield


@pytest.fixture
def world(monkeypatch):
    """A clock that stands still, and a simulator that takes about a minute by it."""
    state = SimpleNamespace(seconds=0.0, calls=0, interrupt_at=set())
    # A `Setup` notes its start by the real clock, which is a negligible moment later than this.
    origin = time.monotonic()

    def now():
        return origin + state.seconds

    def simulate(design, seed):
        if state.calls in state.interrupt_at:
            state.interrupt_at.remove(state.calls)
            state.seconds = 0.0
            raise KeyboardInterrupt
        state.calls += 1
        state.seconds += 60 * random.Random(seed + 1).uniform(0.5, 1.5)
        return bowl(design, seed)

    for module in (clock, driver, stopping, in_process):
        monkeypatch.setattr(
            module, "time", SimpleNamespace(monotonic=now, time=now, perf_counter=now)
        )
    state.simulate = simulate
    return state


def rows(folder):
    with closing(sqlite3.connect(folder / "journal.sqlite")) as journal:
        return journal.execute("select phase, method, design, seed from evaluations").fetchall()


def test_a_run_ends_confirmed_near_its_limit_and_can_be_extended(world, tmp_path):
    keys = {"minimize": "cost", "method": "random:20,ga", "baseline": {"x": 0.9}}
    answer = sw.optimize(world.simulate, VARIABLES, time_limit=5000, out=tmp_path, **keys)
    assert 4500 < world.seconds < 5100
    assert (answer.status, answer.stopped_by) == ("finished", "time_limit")
    assert answer.gain.replications >= 5
    assert "time limit of 5000 s" in sw.summarize(answer)
    assert answer.schedule.startswith("random:20,ga:")

    again = {"simulate": world.simulate, "accept_changes": True}
    assert sw.resume(tmp_path, **again).evaluations == answer.evaluations
    world.seconds = 0.0
    longer = sw.resume(tmp_path, time_limit=2500, **again)
    assert 2200 < world.seconds < 2600
    assert longer.evaluations > answer.evaluations + 30
    assert sw.resume(tmp_path, confirm=30, **again).estimate.replications == 30


def test_a_resume_counts_the_time_so_far_and_repeats_the_stop(world, tmp_path):
    keys = QUICK | {"time_limit": 3000, "confirm": 6}
    whole = sw.optimize(world.simulate, VARIABLES, out=tmp_path / "whole", **keys)
    assert whole.estimate.replications == 6
    world.seconds, world.calls, world.interrupt_at = 0.0, 0, {20, whole.evaluations - 3}
    with pytest.raises(KeyboardInterrupt):
        sw.optimize(world.simulate, VARIABLES, out=tmp_path / "cut", **keys)
    with pytest.raises(KeyboardInterrupt):
        sw.resume(tmp_path / "cut", world.simulate, accept_changes=True)
    before = rows(tmp_path / "cut")
    # Even with much more time, the search and the race have ended where the journal says.
    answer = sw.resume(tmp_path / "cut", world.simulate, accept_changes=True, time_limit=9000)
    assert rows(tmp_path / "cut")[: len(before)] == before
    assert world.calls == answer.evaluations == pytest.approx(whole.evaluations, abs=2)


def test_busy_workers_end_near_the_limit_and_lose_nothing_in_an_interruption(tmp_path):
    keys = QUICK | {"workers": 4, "time_limit": 9000, "out": tmp_path}

    def minutes(job, outcome):
        return 300 * random.Random(job.seed).uniform(0.5, 1.5)

    first, second = SimulatedWorkers(minutes, stop_after=45), SimulatedWorkers(minutes)
    with first.installed(), first.keeping_time(), pytest.raises(KeyboardInterrupt):
        sw.optimize(bowl, VARIABLES, **keys)
    with second.installed(), second.keeping_time():
        answer = sw.resume(tmp_path, bowl)
    assert 8100 < first.now + second.now < 9900
    assert answer.stopped_by == "time_limit"
    assert sorted(first.finished + second.finished) == [*range(answer.evaluations)]


def test_a_slow_replication_of_the_race_runs_beside_the_confirmation(tmp_path):
    racing = []

    def minutes(job, outcome):
        return 2000 if [job.position] == racing[:1] else 100

    def progress(event):
        if event.get("text") == "Racing the finalists":
            racing.append(len(workers.started))

    keys = QUICK | {"workers": 4, "time_limit": 5000, "out": tmp_path, "progress": progress}
    with (workers := SimulatedWorkers(minutes)).installed(), workers.keeping_time():
        answer = sw.optimize(bowl, VARIABLES, **keys)
    assert workers.finished[-1] == racing[0]
    assert len(workers.finished) == len(rows(tmp_path)) == answer.evaluations


def test_an_ample_limit_changes_nothing_and_a_short_one_is_reported(world):
    plain = sw.optimize(bowl, VARIABLES, budget=20, **QUICK)
    assert sw.optimize(world.simulate, VARIABLES, budget=20, time_limit=1e6, **QUICK) == plain
    world.seconds = 0.0
    answer = sw.optimize(world.simulate, VARIABLES, time_limit=30, **QUICK)
    assert answer.evaluations == 7
    assert any("over its time limit" in note for note in answer.notes)


def test_a_limit_that_is_too_short_is_announced_before_it_is_far_exceeded(world):
    warned_at = []

    def progress(event):
        if "an answer needs at least 45 replications" in event.get("text", ""):
            warned_at.append(world.calls)

    listed = [{"x": x / 20} for x in range(20)]
    sw.select(world.simulate, listed, minimize="cost", time_limit=600, progress=progress)
    assert warned_at == [2]


def test_a_risk_measure_is_confirmed_in_full_however_short_the_time(world):
    answer = sw.optimize(world.simulate, VARIABLES, minimize="quantile(cost, 0.8)", time_limit=1500)
    # With fewer, even the largest result is not above the quantile at 97.5% confidence.
    assert answer.estimate.replications >= math.log(0.025) / math.log(0.8)
    assert math.isfinite(answer.estimate.high)
    assert any("an answer needs at least" in note for note in answer.notes)


def test_a_small_gain_ends_the_search_for_a_risk_measure():
    answer = sw.optimize(bowl, VARIABLES, minimize="quantile(cost, 0.8)", budget=600, min_gain=5)
    assert (answer.stopped_by, answer.evaluations < 200) == ("min_gain", True)
    assert answer.design["x"] == pytest.approx(0.3, abs=0.2)


def test_a_slow_first_replication_does_not_end_the_search(world):
    def compiles_first(design, seed):
        world.seconds += 2000 * (not world.calls)
        return world.simulate(design, seed)

    answer = sw.optimize(compiles_first, VARIABLES, time_limit=5000, **QUICK)
    assert 4500 < world.seconds < 5100
    assert answer.evaluations - answer.estimate.replications > 30


def test_a_limit_leaves_out_a_rehearsal_that_has_nothing_left_to_plan(world):
    answer = sw.optimize(
        world.simulate, VARIABLES, minimize="cost", planning="thorough", time_limit=3400
    )
    assert 3000 < world.seconds < 3500
    assert any("too little of the search to rehearse" in note for note in answer.notes)


def test_the_study_tools_give_a_run_the_same_time_again(tmp_path):
    (tmp_path / "clinic.py").write_text(CLINIC)
    (tmp_path / "clinic.toml").write_text(STUDY)
    user, spent = User(tmp_path, simulators=["clinic.toml"]), [0]
    user("amend_study", more={"time_limit": 3000, "budget": None, "workers": 2, "method": "ga"})
    for tool, arguments in (("start_run", {}), ("extend_run", {"seconds": 3000})):
        workers = SimulatedWorkers(lambda job, outcome: 200)
        with workers.installed(), workers.keeping_time():
            output = user(tool, **arguments)
        assert 2700 < workers.now <= 3000
        spent.append(spent[-1] + len(workers.finished))
        assert (output.data["status"], output.data["evaluations"]) == ("finished", spent[-1])


@pytest.mark.parametrize("keys", [{}, {"confidence": 0.95, "tolerance": 1e-4}])
def test_a_selection_obeys_the_limit(world, keys):
    listed = [{"x": x} for x in (0.1, 0.3, 0.9)]
    answer = sw.select(world.simulate, listed, minimize="cost", time_limit=3000, **keys)
    assert 2700 < world.seconds < 3100
    assert (answer.design, answer.stopped_by) == ({"x": 0.3}, "time_limit")
    assert ("No guarantee: the time ended" in sw.summarize(answer)) == bool(keys)


def test_ask_and_tell_counts_the_time_between_calls(world):
    study = sw.Study(VARIABLES, minimize="cost", time_limit=3000)
    while trials := study.ask(2):
        for trial in trials:
            study.tell(trial, world.simulate(trial.design, trial.seed))
    assert 2700 < world.seconds < 3200
    assert study.result().stopped_by == "time_limit"


def test_a_small_gain_ends_the_search_in_the_same_place_after_a_resume(world, tmp_path):
    keys = QUICK | {"budget": 500, "min_gain": 5}
    whole = sw.optimize(bowl, VARIABLES, **keys)
    assert whole.stopped_by == "min_gain"
    assert whole.evaluations < 150
    assert whole.design["x"] == pytest.approx(0.3, abs=0.2)
    world.interrupt_at = {22}
    with pytest.raises(KeyboardInterrupt):
        sw.optimize(world.simulate, VARIABLES, out=tmp_path, **keys)
    again = {"simulate": world.simulate, "accept_changes": True}
    resumed = sw.resume(tmp_path, **again)
    assert (resumed.estimate, world.calls) == (whole.estimate, whole.evaluations)
    longer = sw.resume(tmp_path, budget=whole.evaluations + 40, min_gain=1e-9, **again)
    assert (longer.evaluations, longer.stopped_by) == (whole.evaluations + 40, None)


def test_the_gain_that_is_left_is_large_until_the_optimum_has_been_tried():
    problem = Problem(Space(VARIABLES), "cost")

    def gain(low):
        designs = [{"x": float(x)} for x in np.linspace(low, 1, 40)]
        results = [
            Result(Request(design), values={"cost": bowl(design, seed)})
            for design, seed in zip(designs, itertools.count())
        ]
        return plausible_gain(problem, results)

    assert gain(low=0.7) > 1.6 > gain(low=0.0)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time_limit": 0}, "seconds above 0"),
        ({"time_limit": "2h"}, "seconds above 0"),
        ({"budget": 50, "min_gain": -1}, "0 or more"),
        ({"min_gain": 1}, "budget is missing"),
    ],
)
def test_a_wrong_rule_is_refused(keys, message):
    with pytest.raises(sw.InputError, match=message):
        sw.optimize(bowl, VARIABLES, minimize="cost", **keys)


def test_a_kind_that_cannot_stop_early_says_so():
    with pytest.raises(sw.InputError, match="min_gain does not go with"):
        sw.select(bowl, [{"x": 0}, {"x": 1}], minimize="cost", budget=50, min_gain=1)
    with pytest.raises(sw.InputError, match="time_limit does not go with"):
        sw.optimizer_tools(bowl, VARIABLES, minimize="cost", budget=50, time_limit=60)
