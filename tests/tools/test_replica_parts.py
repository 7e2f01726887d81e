from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from sklearn.ensemble import GradientBoostingRegressor

from simwright.tools.replicas.ensemble import LackOfFit, ensemble_weights
from simwright.tools.replicas.fit import beats_mean
from simwright.tools.replicas.learner import StartHistory, blocks
from simwright.tools.replicas.mechanisms import (
    DEPTH,
    LEARNING_RATE,
    STAGES,
    BoostedTrees,
    SmoothMechanism,
)
from simwright.tools.replicas.nodes import OutputScale, ReplicaNode, forward, take_rows
from simwright.tools.replicas.noise import NoiseModel
from simwright.tools.replicas.trainer import BlockTrainer, e_step, m_step, row_losses, stage_zero

UNIT = OutputScale(centre=0.0, spread=1.0, low=-100.0, median=0.0, high=100.0)


def column(*values):
    return np.array(values, dtype=float)[:, None]


def network(family, features, outputs=1, rising=None, seed=0):
    rng = np.random.default_rng(seed)
    rising = np.ones(features) if rising is None else np.array(rising)
    start = SmoothMechanism.start(
        family, (features,), 6, outputs, rising, np.zeros(features, bool), rng
    )
    return replace(start, theta=rng.normal(size=len(start.theta)))


def chain(z_scale=None):
    """z = 2 x with variance 0.5, then y = 3 z with variance 1."""
    line = network("linear", 1)
    return [
        ReplicaNode(
            "z", ("x",), replace(line, theta=np.array([2.0, 0])), z_scale, (None,), noise=0.5
        ),
        ReplicaNode(
            "y", ("z",), replace(line, theta=np.array([3.0, 0])), UNIT, (z_scale,), noise=1.0
        ),
    ]


def test_weights_are_inverse_errors():
    assert ensemble_weights(np.array([1.0, 2.0, 4.0])) == pytest.approx([4 / 7, 2 / 7, 1 / 7], 1e-5)
    assert ensemble_weights(np.zeros(2)) == pytest.approx([0.5, 0.5])


def test_e_step_loss_is_fit_plus_consistency():
    states = {"x": column(1), "z": column(3), "y": column(7)}
    assert row_losses(chain(), states) == pytest.approx([(7 - 9) ** 2 + (3 - 2) ** 2 / 0.5])


def test_e_step_finds_the_exact_posterior_mode():
    nodes, given = chain(), {"x": column(1), "y": column(17)}
    states = forward(nodes, given)
    for _ in range(5):
        states = e_step(nodes, given, states)
    # The minimum of (17 - 3 z)^2 + 2 (z - 2)^2.
    assert states["z"].item() == pytest.approx(5, abs=1e-3)


def test_observed_cells_stay_clamped_and_missing_ones_move():
    nodes = chain(UNIT)
    given = {"x": column(1, 1), "z": column(-4, np.nan), "y": column(17, 17)}
    states = forward(nodes, given)
    assert states["z"].ravel().tolist() == [-4, 2]
    states = e_step(nodes, given, states)
    assert states["z"][0] == -4
    assert states["z"][1] == pytest.approx(5, abs=0.3)
    assert (states["y"] == 17).all()


def test_em_lowers_its_loss_in_both_steps():
    x = np.linspace(-1, 1, 50)[:, None]
    nodes, given = chain(), {"x": x, "y": 12 * x + 3}
    states = forward(nodes, given)
    losses = [row_losses(nodes, states).sum()]
    for _ in range(3):
        states = e_step(nodes, given, states)
        losses.append(row_losses(nodes, states).sum())
        nodes = m_step(nodes, states)
        losses.append(row_losses(nodes, states).sum())
    assert (np.diff(losses[:4]) < 0).all()
    assert losses[-1] < losses[0] / 100


@pytest.mark.parametrize("family", ["linear", "network", "monotone"])
def test_derivatives_match_finite_differences(family):
    rng, net = np.random.default_rng(1), network(family, 3, 2, [1, -1, 1])
    x, pull = rng.normal(size=(5, 3)), rng.normal(size=(5, 2))
    by_theta, by_feature = net.backward(x, pull)
    step, shift = 1e-7 * rng.normal(size=len(net.theta)), 1e-7 * rng.normal(size=3)
    change = (replace(net, theta=net.theta + step)(x + shift) - net(x)) * pull
    assert change.sum(axis=1) == pytest.approx(by_theta @ step + by_feature @ shift, rel=1e-3)


def test_a_monotone_network_stays_monotone_on_data_that_is_not():
    x = np.random.default_rng(0).uniform(-2, 2, (80, 2))
    node = ReplicaNode("y", ("x",), network("monotone", 2, rising=[1, -1]), UNIT, (None,))
    trainer = BlockTrainer([node], {"x": x, "y": np.sin(3 * x[:, :1]) + x[:, :1] + x[:, 1:] ** 2})
    trainer.descend(30)
    net = trainer.nodes[0].network
    assert (net(x + np.array([0.1, 0])) > net(x)).all()
    assert (net(x + np.array([0, 0.1])) < net(x)).all()


def test_a_start_that_lags_is_dropped_and_the_leader_goes_on(monkeypatch):
    x = np.random.default_rng(0).uniform(-2, 2, (120, 2))
    states = {"x": x, "y": np.abs(x[:, :1]) + x[:, 1:] ** 2}
    training, validation = take_rows(states, np.arange(90)), take_rows(states, np.arange(90, 120))
    starts = [
        ([ReplicaNode("y", ("x",), network(family, 2, rising=[1, 1]), UNIT, (None,))], training)
        for family in ("monotone", "network")
    ]
    rounds, update_variances = [], BlockTrainer.update_variances
    monkeypatch.setattr(
        BlockTrainer,
        "update_variances",
        lambda trainer: rounds.append(trainer.nodes[0].network.family) or update_variances(trainer),
    )
    alone = [stage_zero([start], validation, 16)[0][1] for start in starts]
    unhurried = Counter(rounds)
    rounds.clear()
    assert stage_zero(starts, validation, 16)[1][1] == alone[1] < alone[0]
    assert rounds.count("monotone") < unhurried["monotone"]


def test_a_kind_of_start_is_retired_only_if_it_always_loses_badly():
    starts = [
        [ReplicaNode("y", ("x",), network(family, 1, rising=[1]), UNIT, (None,))]
        for family in ("linear", "monotone", "network")
    ]
    standings = StartHistory()
    standings.record(list(zip(starts, [5.0, 5.0, 1.0], strict=True)))
    assert not any(map(standings.retired, starts))
    standings.record(list(zip(starts, [5.0, 1.0, 5.0], strict=True)))
    assert list(map(standings.retired, starts)) == [True, False, False]


@pytest.mark.parametrize("width", [1, 3])
def test_trees_as_arrays_predict_as_scikit_learn_does(width):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, width))
    # Two features may part the rows alike, and then only those rows have one right answer.
    fresh = rng.normal(size=(200, 1)) if width == 1 else x
    y = (x[:, 0] > 0) + x[:, -1] ** 2
    reference = GradientBoostingRegressor(
        n_estimators=STAGES,
        learning_rate=LEARNING_RATE,
        max_depth=DEPTH,
        min_samples_leaf=3,
        random_state=0,
    ).fit(x, y)
    assert BoostedTrees.grow(x, y)(fresh)[:, 0] == pytest.approx(reference.predict(fresh))


@pytest.mark.parametrize("side", [1, -1])
def test_a_long_tail_is_warped_and_the_warp_inverts(side):
    values = side * np.random.default_rng(0).lognormal(5, 1.5, 200)
    scale = OutputScale.fit(values)
    warped = scale.encode(values)
    assert abs((warped**3).mean()) < 1
    assert (np.argsort(warped) == np.argsort(values)).all()
    assert scale.decode(warped) == pytest.approx(values)
    assert scale.slope(values) == pytest.approx((scale.encode(values + 1e-5) - warped) / 1e-5, 1e-3)


def test_symmetric_values_are_not_warped():
    assert not OutputScale.fit(np.random.default_rng(0).normal(size=200)).bent


def test_confining_keeps_order_sign_and_the_observed_range():
    confined = OutputScale.fit(np.linspace(10, 30, 21)).confine(
        np.array([-1e6, -5, 10, 30, 1e6]), 3.0
    )
    assert (np.diff(confined) > 0).all()
    assert confined == pytest.approx([0, 0.625, 10, 30, 60], abs=1e-3)


def test_blocks_are_joined_by_hidden_nodes_only():
    causes = {"z": ["x"], "a": ["x"], "b": ["z", "a"], "c": ["z"], "y": ["b", "c"]}
    assert blocks(causes, {"z"}) == [["a"], ["z", "b", "c"], ["y"]]


def test_lack_of_fit_spares_known_designs_and_reverts_far_from_them():
    lack_of_fit = LackOfFit.fit(column(0, 1), fitted=column(0, 0), held_out=column(0.5, -0.5))
    corrected = lack_of_fit.correct(column(1, 2, 5), column(-2, -2, -2), [UNIT])
    assert corrected.ravel() == pytest.approx([-2, -2 / 1.25, -2 / 2], abs=1e-5)


def test_replications_keep_lack_of_fit_out_of_the_noise():
    rng, designs = np.random.default_rng(0), np.repeat(np.arange(30), 3)
    means = rng.normal(0, 10, 30)[designs]
    observed, poor = means + rng.normal(0, 0.5, 90), means + rng.normal(0, 5, 30)[designs]
    noise = NoiseModel.fit(observed, poor, poor, designs, OutputScale.fit(observed))
    assert noise.deviation(np.zeros(1)) == pytest.approx(0.5, rel=0.25)


def test_one_extreme_row_does_not_make_good_predictions_useless():
    rng = np.random.default_rng(0)
    observed = rng.lognormal(5, 1.5, 100)
    predicted, test = observed * rng.lognormal(0, 0.3, 100), np.arange(20)
    predicted[0] = 1e7
    assert beats_mean(observed, predicted, test, OutputScale.fit(observed))
    assert not beats_mean(observed, rng.permutation(predicted), test, OutputScale.fit(observed))
