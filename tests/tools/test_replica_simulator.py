"""Replicas as a stand-in for the simulator: its outputs, its noise and its common seeds."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from simwright import Problem, Real
from simwright.core.constraints import parse_constraint
from simwright.core.contract import Request, Result
from simwright.core.schedule import parse_schedule
from simwright.core.skeleton import Skeleton
from simwright.tools.rehearsal.schedules import Rehearsal
from simwright.tools.rehearsal.simulator import OWN_SEED, ReplicaSimulator
from simwright.tools.replicas.fit import fit_replicas
from simwright.tools.replicas.learner import QUICK
from simwright.tools.replicas.noise import NoiseModel, OutputNoise
from simwright.tools.search.structured import StructuredOptimizer
from support.samples import space_of

CAUSES = {"left": ["a"], "right": ["b"], "wait": ["a", "b"], "cost": ["left", "right"]}
SPACE = space_of({name: Real(0, 1) for name in "ab"})
PROBLEM = Problem(SPACE, "cost", limits=parse_constraint("wait <= 1"), causes=CAUSES)
NOISE, RUNS = 0.1, 2000


def means(points):
    a, b = points.T
    left, right = 3 + 2 * a, 4 - b
    return {"cost": left + 2 * right, "wait": a + b - 0.5, "left": left, "right": right}


@cache
def learned(shared):
    """Return 80 results on 10 seeds, whose noise has this share in common, and their replicas."""
    rng = np.random.default_rng(0)
    points, streams = rng.random((80, 2)), np.arange(80) // 8
    common, own = rng.normal(size=(10, 3))[streams], rng.normal(size=(80, 3))
    noise = NOISE * (np.sqrt(shared) * common + np.sqrt(1 - shared) * own)
    columns = {
        n: means(points)[n] + e for n, e in zip(("left", "right", "wait"), noise.T, strict=True)
    }
    columns["cost"] = columns["left"] + 2 * columns["right"]
    results = [
        Result(
            Request(SPACE.decode(points[row]), stream=int(streams[row])),
            values={name: float(column[row]) for name, column in columns.items()},
        )
        for row in range(80)
    ]
    skeleton = Skeleton(inputs=["a", "b"], objective="cost", causes=CAUSES)
    return results, fit_replicas(PROBLEM, [skeleton], results, replace(QUICK, rounds=4), seed=0)


def replicated(simulator, streams):
    """Return each output [RUNS, 2] at two nearby designs, on the two `streams`."""
    points = np.array([[0.5, 0.5], [0.52, 0.5]])
    expected = np.tile(simulator.expected(points)[0], (RUNS, 1, 1))
    outputs = simulator.replicate(
        np.tile(points, (RUNS, 1, 1)), expected, np.tile(streams, (RUNS, 1)), 1, 0
    )
    return dict(zip(simulator.names, outputs.transpose(2, 0, 1), strict=True))


@pytest.mark.parametrize(("shared", "least", "most"), [(0.95, 0.7, 1), (0, -0.1, 0.35)])
def test_common_seeds_have_the_correlation_of_the_real_ones(shared, least, most):
    simulator = ReplicaSimulator(learned(shared)[1])
    assert simulator.seed_effect.measured
    assert least < np.corrcoef(replicated(simulator, [3, 3])["cost"].T)[0, 1] < most
    for streams in ([3, 4], [OWN_SEED, OWN_SEED]):
        assert abs(np.corrcoef(replicated(simulator, streams)["cost"].T)[0, 1]) < 0.1


def test_every_output_is_offered_with_its_noise_and_an_exact_sum_stays_exact():
    outputs = replicated(ReplicaSimulator(learned(0)[1]), [0, 1])
    assert list(outputs) == ["cost", "wait", "left", "right"]
    assert outputs["cost"] == pytest.approx(outputs["left"] + 2 * outputs["right"], abs=1e-6)
    for name, mean in (("wait", 0.5), ("left", 4), ("right", 3.5)):
        assert outputs[name][:, 0].mean() == pytest.approx(mean, abs=0.08)
        assert outputs[name][:, 0].std() == pytest.approx(NOISE, rel=0.4)


def test_a_yes_or_no_output_stays_one():
    noise = OutputNoise.like(np.array([0, 1, np.nan, 0]), NoiseModel(0.4))
    events = noise.replicate(np.full(RUNS, 0.1), np.random.default_rng(0).normal(size=RUNS))
    assert set(events) == {0, 1}
    assert events.mean() == pytest.approx(0.1, abs=0.03)


def test_the_default_search_is_rehearsed_with_seeds_and_outputs(monkeypatch):
    (results, replicas), told, tell = learned(0.95), [], StructuredOptimizer.tell
    monkeypatch.setattr(
        StructuredOptimizer, "tell", lambda self, rows: told.extend(rows) or tell(self, rows)
    )
    simulator = ReplicaSimulator(replicas)
    rehearsal = Rehearsal(PROBLEM, simulator, simulator.weights[None], results[:20], 4, 1, steps=2)
    rehearsal.run(parse_schedule("structured", 4))
    assert [row.request.stream for row in told[:20]] == [r.request.stream for r in results[:20]]
    assert len(told) == 24
    assert len({row.request.stream for row in told[20:]} - {None}) in (1, 2, 3)
    assert all(row.values.keys() == CAUSES.keys() for row in told)


def test_formulas_join_the_replicas_only_if_they_predict_better():
    results, replicas = learned(0)
    points, observed = PROBLEM.table(results)

    def formulas(error, names=CAUSES):
        left_out = {name: observed[name] + error for name in names}
        return SimpleNamespace(predict=means, observed=observed, left_out=left_out)

    good, poor, total_only = formulas(0.01), formulas(3), formulas(0.01, ["cost", "wait"])
    simulator = ReplicaSimulator(replicas, [poor, total_only, good])
    assert [member is good for member in simulator.formulas] == [True]
    assert (len(simulator.weights), simulator.weights.argmax()) == (4, 3)
    assert simulator.expected(points)[-1, :, 0] == pytest.approx(means(points)["cost"])


def test_replicas_stored_by_the_first_release_offer_their_targets():
    simulator = ReplicaSimulator(replace(learned(0)[1], joint_noise=None))
    assert not simulator.seed_effect.measured
    assert replicated(simulator, [0, 0])["cost"].mean() == pytest.approx(11, abs=0.2)
