"""Decisions: at once, refined, against a deadline, and from stored policies."""

import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import simwright as sw
from simwright.kinds.contexts.policy_file import policy_text
from simwright.tools.contexts.online import OnlineSelection
from simwright.tools.contexts.prediction import LossPrediction

STORED = Path(__file__).parents[1] / "fixtures" / "policy-1"


def prior_of(means, error):
    means = np.array([means], dtype=float)
    same = np.ones(means.shape)
    return LossPrediction(means, error * same, same, np.zeros(1), same > 0)


def refine(prior, truth, budget, rng):
    refinement = OnlineSelection(prior)
    for _ in range(budget):
        design = refinement.ask()
        refinement.tell(design, truth[design] + rng.normal())
    return refinement.pick()


def test_the_probability_of_two_designs_is_that_of_a_mixture_of_normals():
    expected = 0.75 * 0.8413 + 0.18 * 0.6915 + 0.07 * 0.5987
    assert prior_of([0, 1], 0.5).pcs() == pytest.approx([expected], abs=0.002)


def test_doubt_is_greatest_where_two_designs_meet(policy):
    clear, close = policy.decide({"demand": 1}), policy.decide({"demand": 1.5})
    assert clear.probability > 0.95 > close.probability > 0.35
    assert abs(clear.value) < 4.5 * clear.doubt < 3
    assert (clear.replications, clear.outside, clear.warnings) == (0, False, [])


def test_a_sound_prior_helps_and_its_probability_is_not_overstated():
    rng, right, blind, sure = np.random.default_rng(0), [], [], []
    for _ in range(100):
        means = rng.normal(0, 1, 12)
        truth = means + rng.normal(0, 0.3, 12)
        verdict = refine(prior_of(means, 0.09), truth, 12, rng)
        right.append(verdict.design == truth.argmin())
        sure.append(verdict.probability)
        blind.append(refine(prior_of(0 * means, 1), truth, 12, rng).design == truth.argmin())
    assert np.mean(right) > np.mean(blind) + 0.1
    assert 0.45 < np.mean(sure) < np.mean(right) + 0.05


@pytest.mark.parametrize("means", [[9, 6, 3, 0], [1000, 2, 4, 6]], ids=["reversed", "one wrong"])
def test_a_confident_misleading_prior_is_outweighed(means):
    rng = np.random.default_rng(1)
    verdicts = [refine(prior_of(means, 1e-4), [0, 2, 4, 6], 40, rng) for _ in range(10)]
    assert [verdict.design for verdict in verdicts] == [0] * 10


def test_refining_follows_a_simulator_that_has_changed(policy, simulate):
    def shifted(design, seed):
        return simulate(design | {"demand": design["demand"] + 2}, seed)

    first, again = (policy.decide({"demand": 1}, shifted, budget=30) for _ in range(2))
    assert (first.design, first.replications) == ({"level": 3}, 30)
    assert (
        first.value == again.value != policy.decide({"demand": 1}, shifted, budget=30, seed=1).value
    )


def test_a_context_outside_warns_and_widens_the_doubt(policy):
    edge = policy.decide({"demand": 3})
    with pytest.warns(UserWarning, match="demand is 3.001, outside 0 to 3") as caught:
        beyond = policy.decide({"demand": 3.001})
    assert beyond.outside
    assert beyond.warnings == [str(caught[0].message)]
    assert beyond.doubt > 1.9 * edge.doubt


def test_an_unlisted_context_goes_by_its_neighbours():
    policy = sw.Policy.load(STORED / "ocba.json")
    assert not policy.decide({"sky": "wet", "demand": 3}).outside
    with pytest.warns(UserWarning, match="nearest neighbours"):
        assert policy.decide({"sky": "wet", "demand": 2.8}).design == {"level": 3}
    with pytest.warns(UserWarning, match="did you mean 'wet'"):
        policy.decide({"sky": "wett", "demand": 3})


@pytest.mark.parametrize(
    ("context", "keys", "message"),
    [
        ({}, {}, "no value for demand"),
        ({"demand": 1, "demnad": 1}, {}, "no context key 'demnad'"),
        ({"demand": float("nan")}, {}, "demand is nan"),
        ({"demand": "high"}, {}, "demand is 'high'"),
        ([1], {}, "Give a dict"),
        ({"demand": 1}, {"deadline": 1}, "give simulate"),
        ({"demand": 1}, {"simulate": max}, "needs a limit"),
        ({"demand": 1}, {"simulate": max, "deadline": -1}, "deadline is -1"),
        ({"demand": 1}, {"simulate": max, "budget": 2.5}, "budget is 2.5"),
    ],
)
def test_bad_arguments_are_named(policy, context, keys, message):
    with pytest.raises(sw.InputError, match=message):
        policy.decide(context, **keys)


def test_a_deadline_leaves_a_hanging_replication_behind(policy, simulate):
    released, calls = threading.Event(), []

    def hanging(design, seed):
        calls.append(seed)
        if len(calls) == 3:
            released.wait()
        return simulate(design, seed)

    try:
        with pytest.warns(UserWarning, match="was cut off"):
            decision = policy.decide({"demand": 1}, hanging, deadline=1.5)
    finally:
        released.set()
    assert (decision.design, decision.replications) == ({"level": 1}, 2)


def test_a_deadline_kills_a_hanging_worker(policy, tmp_path):
    def hanging(design, seed):
        (tmp_path / f"{os.getpid()}.pid").touch()
        time.sleep(600)

    for deadline in (1, 4, 16):
        with pytest.warns(UserWarning, match="No replication ended"):
            decision = policy.decide({"demand": 1}, hanging, deadline=deadline, workers=1)
        for thread in threading.enumerate():
            if thread.name == "simwright-close":
                thread.join()
        if started := [int(path.stem) for path in tmp_path.iterdir()]:
            break
    assert started
    assert not any(map(psutil.pid_exists, started))
    assert decision.value == policy.decide({"demand": 1}).value


def test_failures_are_counted_and_a_failing_design_is_dropped(policy, simulate):
    def fragile(design, seed):
        return simulate(design, seed) if design["level"] != 1 else float("nan")

    with pytest.warns(UserWarning, match="3 of 30 replications failed"):
        assert policy.decide({"demand": 1.45}, fragile, budget=30).design == {"level": 2}
    with pytest.warns(UserWarning, match="offline prediction alone.*ZeroDivisionError"):
        decision = policy.decide({"demand": 1}, lambda design, seed: 1 / 0, deadline=600)
    assert (decision.design, decision.failures) == ({"level": 1}, 8)


def test_a_saved_policy_decides_alike_even_when_laid_out_anew(policy, tmp_path):
    policy.save(path := tmp_path / "policy.json")
    path.write_text(json.dumps(json.loads(path.read_text()), indent=4, sort_keys=True), "utf-16")
    ours, theirs = (p.decide({"demand": 1.4}) for p in (policy, sw.Policy.load(path)))
    assert ours.model_dump(exclude={"seconds"}) == theirs.model_dump(exclude={"seconds"})


def resealed(change):
    def edit(text):
        stored = json.loads(text)
        return policy_text(dict(list(stored.items())[3:]) | change)

    return edit


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:300], "not valid JSON"),
        (lambda text: "[]", "not a Simwright policy"),
        (lambda text: text.replace('"format": 1', '"format": 3'), "needs a newer Simwright"),
        (lambda text: text.replace("minimize", "maximize"), "edited or damaged"),
        (resealed({"sites": [{"demand": 1}] * 7000}), "too large a policy"),
        (resealed({"axes": [{"name": str(n), "type": "real"} for n in range(51)]}), "too large"),
        (resealed({"alternatives": [{}] * 4}), "an alternative is empty"),
        (resealed({"model": None}), "not a valid policy"),
        (resealed({"weights": [1]}), "tables differ in size"),
        (resealed({"simulator": "model.py"}), "not a valid policy .simulator"),
    ],
)
def test_a_damaged_file_gets_a_clear_message(tmp_path, edit, message):
    (path := tmp_path / "policy.json").write_text(edit((STORED / "gp.json").read_text()))
    with pytest.raises(sw.InputError, match=message):
        sw.Policy.load(path)


@pytest.mark.parametrize(
    ("name", "context", "level", "value"),
    [("gp", {"demand": 1.2}, 1, 0.686016), ("ocba", {"sky": "wet", "demand": 3}, 3, -0.195022)],
)
def test_policies_of_format_1_decide_as_they_did(name, context, level, value):
    """Never regenerate these fixtures."""
    decision = sw.Policy.load(STORED / f"{name}.json").decide(context)
    assert (decision.design, decision.value) == ({"level": level}, pytest.approx(value, abs=1e-5))


def test_deciding_imports_nothing_heavy():
    script = (
        f"import sys, simwright as sw; sw.Policy.load({str(STORED / 'gp.json')!r})"
        ".decide({'demand': 1}); print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    heavy = {"torch", "langgraph", "matplotlib", "scipy.stats", "scipy.optimize"}
    assert not heavy & {*loaded.stdout.decode().split()}
