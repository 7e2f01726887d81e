"""Several workers and no batch: each free worker gets its next replication at once."""

import contextlib
import errno
import random
import statistics
import time
from pathlib import Path

import pytest

import simwright as sw
from simwright.core.contract import Request
from simwright.core.problem import Problem
from simwright.core.registry import find_method
from simwright.core.space import Space
from simwright.runtime.run import Run
from support.commands import without_report
from support.simulated_clock import SimulatedWorkers, lognormal

VARIABLES = {"x": sw.Real(0, 1)}
KEYS = {"minimize": "cost", "budget": 60, "workers": 4, "method": "ga", "out": "out"}


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with without_report():
        yield


def bowl(design, seed):
    return {"cost": (design["x"] - 0.3) ** 2 + random.Random(seed).gauss(0, 0.05)}


def optimize(simulate=bowl, clock=None, variables=VARIABLES, **keys):
    with (clock or SimulatedWorkers()).installed():
        return sw.optimize(simulate, variables, **KEYS | keys)


def resume(simulate=bowl, clock=None, **keys):
    with (clock or SimulatedWorkers()).installed():
        return sw.resume("out", simulate, **keys)


def rows(folder="out"):
    with Run.open(Path(folder)) as run:
        return run.evaluations


def test_workers_are_busy_unless_a_batch_is_given():
    clocks = {batch: SimulatedWorkers() for batch in (None, 4)}
    for batch, clock in clocks.items():
        assert optimize(clock=clock, batch=batch, budget=300, out=None).evaluations == 300
    assert clocks[None].busy > 0.75 > 0.6 > clocks[4].busy


@pytest.mark.parametrize("slow", ["opening", "explore"])
def test_no_stage_of_the_search_waits_for_one_slow_replication(slow):
    position = {"opening": 0, "explore": 15}[slow]
    clock = SimulatedWorkers(lambda job, _: 1000 if job.position == position else 1)
    answer = optimize(clock=clock, method="auto", baseline={"x": 0.9}, workers=2, budget=50)
    stored = rows()
    overtakers = clock.finished[: clock.finished.index(position)]
    assert stored[position].phase == slow
    # The race goes on without it too, but no winner is named until it is in.
    assert overtakers == [p for p in stored if p != position and stored[p].phase != "confirm"]
    assert answer.design["x"] == pytest.approx(0.3, abs=0.2)


def test_the_estimate_has_every_confirming_result_however_slow():
    answer = optimize(clock=SimulatedWorkers(lambda _, o: 2 ** (40 * o.values["cost"])), confirm=20)
    costs = [row.outputs["cost"] for row in rows().values() if row.phase == "confirm"]
    assert answer.estimate.replications == len(costs) == 20
    assert answer.estimate.mean == pytest.approx(statistics.fmean(costs))


@pytest.mark.parametrize(("method", "step"), [("auto", 13), ("cma-es:15,pso", 5)])
def test_a_run_that_keeps_being_stopped_loses_nothing_and_repeats_only_what_ran(method, step):
    clock, keys = SimulatedWorkers(stop_after=step), {"method": method, "baseline": {"x": 0.9}}
    with pytest.raises(KeyboardInterrupt):
        optimize(clock=clock, budget=50, **keys)
    answer, kept = None, {}
    while answer is None:
        assert kept.items() <= rows().items()
        kept = rows()
        lost = [job for job in clock.started if job.position not in kept]
        assert len(lost) <= clock.workers
        clock = SimulatedWorkers(stop_after=step)
        with contextlib.suppress(KeyboardInterrupt):
            answer = resume(clock=clock, workers=1 + len(kept) % 4)
        assert not {job.position for job in clock.started} & kept.keys()
        assert clock.started[: len(lost)] == lost
    assert (answer.status, answer.evaluations, [*rows()]) == ("finished", 50, [*range(50)])


def test_a_stored_run_keeps_its_batch():
    whole = optimize(batch=4, out="whole")
    with pytest.raises(KeyboardInterrupt):
        optimize(clock=SimulatedWorkers(stop_after=20), batch=4)
    assert resume(workers=8).estimate == whole.estimate
    assert rows() == rows("whole")


def test_quick_failures_are_not_taken_for_a_broken_simulator():
    def fails_often(design, seed):
        return {"cost": bowl(design, seed)["cost"]} if seed % 3 else {}["quick"]

    clock = SimulatedWorkers(lambda job, outcome: 0.001 if outcome.error else 1)
    answer = optimize(fails_often, clock, workers=30, budget=120)
    assert all(rows()[position].error for position in clock.finished[:3])
    assert (answer.status, answer.evaluations) == ("finished", 120)


def test_a_broken_simulator_stops_the_run_early():
    with pytest.raises(sw.SimulatorError, match="all failed"):
        optimize(lambda design, seed: {}["broken"])
    assert len(rows()) <= 6


@pytest.mark.parametrize("error", [RuntimeError("no licence"), OSError(errno.ENOSPC, "full")])
def test_an_outage_behind_a_slow_replication_is_not_charged(error):
    clock = SimulatedWorkers(
        lambda job, outcome: 0.01 if outcome.error else 500 if job.position == 18 else 1
    )

    def simulate(design, seed):
        if len(clock.started) >= 24:
            raise error
        return bowl(design, seed)

    assert optimize(simulate, clock, budget=200).status == "paused"
    assert len(clock.started) < 45
    assert not any(row.error for row in rows().values())
    kept = rows()
    answer = resume(accept_changes=True)
    assert (answer.evaluations, answer.failures) == (200, 0)
    assert kept.items() <= rows().items()


@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_users_method_is_asked_with_results_outstanding_only_if_it_says_so(asynchronous):
    outstanding = []

    class Counting:
        def __init__(self, problem, settings, seed):
            self.asynchronous, self.count = asynchronous, 0

        def ask(self, limit):
            outstanding.append(self.count)
            self.count += limit
            return [sw.Request({"x": 0.3})] * limit

        def tell(self, results):
            self.count -= len(results)

        def recommend(self):
            return sw.Recommendation({"x": 0.3})

    sw.register("method", name := f"counting-{asynchronous}".lower(), sw.Method(Counting))
    optimize(method=name, budget=30)
    assert max(outstanding) == (3 if asynchronous else 0)


def test_a_deterministic_search_repeats_no_design_that_an_earlier_stage_has_in_flight():
    answer = optimize(
        lambda design, seed: (design["x"] - 7) ** 2,
        variables={"x": sw.Integer(0, 11)},
        method="random:4,ga:4,sobol",
        deterministic=True,
    )
    assert sorted(row.design["x"] for row in rows().values()) == [*range(12)]
    assert answer.design == {"x": 7}


def test_a_new_optimiser_goes_on_after_the_designs_that_it_expects():
    problem, method = Problem(Space(VARIABLES), "cost"), find_method("structured")
    first, second = (method.build(problem, method.settings(), 0) for _ in range(2))
    running = first.ask(3)
    second.expect([Request(request.design, stream=request.stream) for request in running])
    assert second.ask(2) == first.ask(2)


def test_a_review_first_saves_what_is_running():
    from langgraph.checkpoint.memory import InMemorySaver
    from langgraph.types import Command

    keys = {"minimize": "cost", "budget": 150, "workers": 3, "method": "ga"}
    graph = sw.study_graph(
        bowl, VARIABLES, out="runs", pause_at=["finalists"], checkpointer=InMemorySaver(), **keys
    )
    config = {"configurable": {"thread_id": "1"}}
    with SimulatedWorkers(lognormal).installed() as clock:
        assert "__interrupt__" in graph.invoke({}, config)
        assert len(clock.finished) == len(clock.started)
        events = [*graph.stream(Command(resume=True), config, stream_mode="custom")]
    assert sorted(job.position for job in clock.started) == [*range(150)]
    phases = [event["phase"] for event in events if event["type"] == "replication"]
    assert {*phases} == {"race", "confirm"}


def overtaken(design, seed):
    """The first call ends only once ten more have begun, which no batch of two would allow."""
    log = Path(design["folder"], "calls")
    with log.open("a") as file:
        file.write(f"{seed}\n")
    deadline = time.monotonic() + 60
    while (calls := log.read_text().split())[0] == str(seed) and len(calls) < 11:
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return design["x"] + seed % 7


def test_real_workers_overtake_a_slow_replication(tmp_path):
    variables = VARIABLES | {"folder": sw.Choice([str(tmp_path)])}
    answer = sw.optimize(overtaken, variables, **KEYS | {"workers": 2, "budget": 30})
    assert (answer.evaluations, answer.failures) == (30, 0)
    assert len(Path("calls").read_text().split()) == 30
