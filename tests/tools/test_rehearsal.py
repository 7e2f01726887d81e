import numpy as np
import pytest
from pydantic import ValidationError

from simwright import Problem, Real
from simwright.core.constraints import parse_constraint
from simwright.core.schedule import parse_schedule
from simwright.tools.rehearsal.ensembles import draw_ensembles, replica_optima
from simwright.tools.rehearsal.metrics import learn_weights, trajectory_metrics
from simwright.tools.rehearsal.schedules import Rehearsal, rehearsable
from simwright.tools.search.engine import Search, Strategy
from simwright.tools.typed import rehearsal_tool
from support.samples import random_results, space_of

SPACE = space_of({name: Real(0, 1) for name in "abc"})
PROBLEM = Problem(SPACE, "cost")


class Bowls:
    """Scripted replicas: two bowls with their bottoms at 0.2 and 0.4. The second output is `a`."""

    weights = np.array([0.75, 0.25])

    def __init__(self, noise=0.01, targets=1):
        self._noise, self.names = noise, ["cost", "size"][:targets]

    def expected(self, points):
        costs = [np.square(points - centre).sum(-1) for centre in (0.2, 0.4)]
        return np.stack([np.stack([c, points[:, 0]], -1) for c in costs])[..., : len(self.names)]

    def deviation(self, means):
        return np.full_like(means, self._noise)

    def replicate(self, points, means, streams, seed, position):
        return means + np.random.default_rng([seed, position]).normal(0, self._noise, means.shape)


def known(problem=PROBLEM):
    def simulate(design, seed):
        return {"cost": sum((v - 0.25) ** 2 for v in design.values()), "size": design["a"]}

    return random_results(problem, simulate, 8)


def rehearsal(noise=0.01, runs=6):
    mixtures = np.array([[share, 1 - share] for share in np.linspace(0, 1, runs)])
    return Rehearsal(PROBLEM, Bowls(noise), mixtures, known(), 24, seed=1, steps=12)


def test_metrics_on_a_worked_trajectory():
    visited, recommended = np.array([[8.0, 12, 6, 7]]), np.array([[8.0, 8, 6, 6]])
    metrics = trajectory_metrics(visited, recommended, np.array([10.0]), np.array([8.0]))
    # Gains are 2, 2, 4, 4 of 8; one of three steps improves; overshoots are 4, 0 and 1.
    assert metrics[0] == pytest.approx([0.5, 0.375, 1 / 3, 1 - 5 / 3 / 8])


def test_ensembles_centre_on_the_best_weights_and_near_ones_count_most():
    best = np.array([0.6, 0.3, 0.1])
    drawn = draw_ensembles(best, 1 / best, 3000, np.random.default_rng(0))
    assert drawn.mixtures.mean(axis=0) == pytest.approx(0.9 * best + 0.1 / 3, abs=0.02)
    ratio = np.exp(-0.5 * drawn.divergences) / (drawn.mixtures @ (1 / best))
    assert drawn.importance == pytest.approx(ratio / ratio.sum())
    assert drawn.divergences[0] == pytest.approx(
        drawn.mixtures[0] @ np.log(drawn.mixtures[0] / best)
    )


@pytest.mark.parametrize("count", [3, 12, 20, 600])
def test_the_split_is_a_partition_with_every_distance_in_each_part(count):
    rng = np.random.default_rng(count)
    drawn = draw_ensembles(np.array([0.5, 0.3, 0.2]), np.ones(3), count, rng)
    parts = drawn.split(np.arange(count), [0.7, 0.15, 0.15], rng)
    assert sorted(np.concatenate(parts)) == list(range(count))
    assert all(len(part) for part in parts)
    if count == 600:
        assert [drawn.importance[p].sum() for p in parts] == pytest.approx(
            [0.7, 0.15, 0.15], abs=0.02
        )
        near = np.median(drawn.divergences)
        assert [np.mean(drawn.divergences[p] < near) for p in parts] == pytest.approx(
            [0.5] * 3, abs=0.12
        )


def test_bradley_terry_finds_the_metric_that_decides():
    a, b = np.random.default_rng(0).random((2, 40, 4))
    better = (a[:, 3] > b[:, 3])[:, None]
    assert learn_weights(np.where(better, a, b), np.where(better, b, a)).stability > 0.7
    assert learn_weights(a[:0], b[:0]).shares == pytest.approx([0.6, 0.3, 0.05, 0.05])


def test_rehearsal_tells_a_good_method_from_a_poor_one():
    bench = rehearsal()
    good, poor = (np.mean(bench.run(parse_schedule(m, 24)).metrics, 0) for m in ("bo-ei", "random"))
    assert good[0] > 0.85
    assert good[0] > poor[0] + 0.1


def test_scores_are_on_true_values_so_luck_earns_nothing():
    bench, schedule = rehearsal(noise=5), parse_schedule("random", 24)
    assert bench.forecast(schedule, 1).min() >= 0
    assert np.mean(bench.run(schedule).metrics, axis=0)[0] < 0.2


def test_a_shared_prefix_is_reused_and_changes_nothing(monkeypatch):
    hybrid, bench = parse_schedule("bo-ei:12,ga:12", 24), rehearsal()
    alone = rehearsal().run(hybrid)
    bench.run(parse_schedule("bo-ei", 24))
    steps, propose = [], Search.propose
    monkeypatch.setattr(Search, "propose", lambda *given: steps.append(1) or propose(*given))
    assert bench.run(hybrid) == alone
    assert len(steps) == 6


@pytest.mark.parametrize("method", ["bo-ei", "structured"])
def test_a_forecast_follows_the_rehearsal_for_its_share_and_is_then_held(method):
    schedule = parse_schedule(method, 24)
    whole, half = (rehearsal(runs=2).forecast(schedule, share) for share in (1, 0.5))
    gains = np.diff(rehearsal(runs=2).run(schedule).improvement)
    assert gains.any()
    assert (np.sign(gains) == -np.sign(np.diff(whole)))[gains != 0].all()
    assert half[:, :6] == pytest.approx(whole[:, :6])
    assert half[:, 6:] == pytest.approx(np.tile(whole[:, 5:6], 6))


def test_a_long_rehearsal_reads_its_leaders_at_even_steps_that_end_with_the_last(monkeypatch):
    sizes, recommend = [], Strategy.recommend
    monkeypatch.setattr(
        Strategy,
        "recommend",
        lambda self, rng: sizes.append(self.observations.size) or recommend(self, rng),
    )
    bench = Rehearsal(PROBLEM, Bowls(), np.eye(2), known(), 25, seed=1, steps=25)
    bench.run(parse_schedule("random", 25))
    assert sizes == list(range(8 + 1, 8 + 26, 2))


def test_replica_optima_are_the_ensemble_s_and_then_each_member_s():
    optima = replica_optima(PROBLEM, Bowls(), known(), 3, np.random.default_rng(0))
    assert [design["b"] for design in optima] == pytest.approx([0.25, 0.2, 0.4], abs=0.01)


def test_replica_optima_keep_to_the_limits():
    problem = Problem(SPACE, "cost", limits=parse_constraint("size >= 0.5"))
    (best,) = replica_optima(problem, Bowls(targets=2), known(problem), 1, np.random.default_rng(0))
    assert (best["a"], best["b"]) == pytest.approx((0.5, 0.25), abs=0.02)


def test_the_rehearsal_tool_takes_only_known_methods():
    tool = rehearsal_tool(rehearsable(), len)
    assert tool({"stages": [{"method": "ga", "evaluations": 5}] * 2}) == 2
    with pytest.raises(ValidationError, match="Did you mean 'pso'"):
        tool({"stages": [{"method": "ps", "evaluations": 5}]})
