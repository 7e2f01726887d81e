"""The batched ensemble and its three losses, against torch and against exact gradients."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from simwright.core.errors import InputError
from simwright.problems.rosenbrock import rosenbrock
from simwright.tools.descent.config import PAPER, SMALL, PointSample, make_config
from simwright.tools.descent.episodes import DescentTask
from simwright.tools.descent.lgso import SurrogateDescent
from simwright.tools.descent.network import Adam, MlpEnsemble, as_columns
from simwright.tools.descent.rules import FixedIntervalRule
from simwright.tools.descent.surrogate import (
    ColumnScaler,
    LocalSurrogate,
    PointRows,
    check_differentiable,
    energy_score_gradient,
    rows_in_box,
    subsample_rows,
    training_rows,
)
from support.episodes import builtin_task


@pytest.mark.parametrize("outputs", [1, 3])
def test_each_member_s_passes_are_those_of_its_own_torch_network(outputs):
    rng = np.random.default_rng(0)
    network = MlpEnsemble(3, (4, 8, 8, outputs)).randomise(rng)
    rows, slopes = rng.normal(size=(3, 20, 4)), rng.normal(size=(3, outputs, 20)).astype("f")
    made = network.forward(as_columns(rows))
    shifts = network.input_gradient(slopes)
    gradients = MlpEnsemble(3, network.sizes, network.weight_gradient(slopes)).layers
    for member in range(3):
        layers = [torch.tensor(layer[member], requires_grad=True) for layer in network.layers]
        activation = given = torch.tensor(rows[member].astype("f"), requires_grad=True)
        for layer in layers:
            activation = (activation if activation is given else activation.relu()) @ layer[
                :, :-1
            ].T + layer[:, -1]
        activation.backward(torch.tensor(slopes[member].T))
        assert pytest.approx(activation.detach().numpy(), abs=1e-5) == made[member].T
        assert shifts[member] == pytest.approx(given.grad.sum(0).numpy(), abs=1e-5)
        for gradient, layer in zip(gradients, layers, strict=True):
            assert gradient[member] == pytest.approx(layer.grad.numpy(), abs=1e-5)


def test_adam_is_torch_s():
    point, reference = np.zeros(3), torch.zeros(3, dtype=torch.float64)
    adam = Adam(point)
    state = [torch.zeros_like(reference)], [torch.zeros_like(reference)], [], [torch.tensor(0.0)]
    keys = {"beta1": 0.9, "beta2": 0.999, "lr": 0.1, "eps": 1e-8, "weight_decay": 0}
    for gradient in np.random.default_rng(0).normal(size=(10, 3)):
        point -= adam.step(gradient, 0.1)
        slopes = [torch.tensor(gradient)]
        torch.optim._functional.adam(
            [reference], slopes, *state, amsgrad=False, maximize=False, **keys
        )
    assert point == pytest.approx(reference.numpy())


def test_the_energy_score_s_gradient_is_autograd_s():
    arrays = np.random.default_rng(0).normal(size=(3, 2, 3, 5)).astype("f")
    first, second, wanted = (torch.tensor(array, requires_grad=True) for array in arrays)
    gaps = [array.norm(dim=1) for array in (first - wanted, second - wanted, first - second)]
    ((gaps[0] + gaps[1] - gaps[2]) / 2).mean(dim=1).sum().backward()
    exact = torch.cat([first.grad, second.grad], dim=2).numpy()
    assert energy_score_gradient(*arrays) == pytest.approx(exact, abs=1e-6)


def slope_at_the_start(task, preset, seed=0):
    config, rng = task.config, np.random.default_rng(seed)
    points = SurrogateDescent(config, FixedIntervalRule(), seed).ask()
    rows = [training_rows(task.sample(point, rng, preset.samples), preset.fit) for point in points]
    region = ColumnScaler(config.start, config.radius)
    return LocalSurrogate(rows, len(rows), region, config, preset, rng).predict(config.start)


@pytest.mark.parametrize(
    "preset",
    [
        *(replace(SMALL, fit=fit) for fit in ("loss", "outputs", "energy")),
        replace(PAPER, members=1, samples=1000),
    ],
    ids=["loss", "outputs", "energy", "paper"],
)
def test_the_gradient_on_rosenbrock_is_near_the_exact_one(preset):
    exact = np.array([18.0, *[14] * 8, -4])
    slope = slope_at_the_start(builtin_task(rosenbrock()), preset)
    gradient = slope.gradients.mean(axis=0)
    assert np.linalg.norm(gradient - exact) < 0.35 * np.linalg.norm(exact)
    assert slope.values == pytest.approx(45, rel=0.1)
    assert len(np.unique(slope.values)) == preset.members


def task_with(simulate, loss, **hints):
    def sample(point, rng, n):
        outputs = simulate(point[0], rng, n)[:, None]
        return PointSample(point, loss(outputs), None, outputs)

    return DescentTask(make_config([0], [4], radius=1, points=8, loss=loss, **hints), sample)


@pytest.mark.parametrize(("fit", "wanted"), [("loss", 4), ("energy", 4), ("outputs", 0)])
def test_only_a_fit_to_mean_outputs_misses_a_slope_that_comes_from_their_spread(fit, wanted):
    task = task_with(lambda at, rng, n: rng.normal(0, at, n), lambda made: made[:, 0] ** 2)
    slopes = [slope_at_the_start(task, replace(SMALL, fit=fit), seed) for seed in range(4)]
    assert np.mean([slope.gradients for slope in slopes]) == pytest.approx(wanted, abs=1.5)


@pytest.mark.parametrize(("average", "sign"), [("mean", -1), ("median", 1)])
def test_a_median_s_gradient_ignores_the_tail(average, sign):
    def sample(point, rng, n):
        inputs = rng.random((n, 1))
        return PointSample(point, np.where(inputs[:, 0] < 0.25, -20 - 10 * point, point), inputs)

    task = DescentTask(make_config([0], [4], radius=1, points=8, average=average), sample)
    gradients = slope_at_the_start(task, replace(SMALL, updates=150)).gradients
    assert sign * gradients.mean() > 0.3


def test_a_loss_of_jumps_has_no_gradient():
    outputs = np.random.default_rng(0).normal(size=(500, 1))
    check_differentiable(lambda made: np.abs(made[:, 0]), outputs)
    with pytest.raises(InputError, match="the loss has no gradient"):
        check_differentiable(lambda made: 1.0 * (made[:, 0] > 0), outputs)


def test_a_fit_sees_only_its_box_and_replay_thins_geometrically():
    history = [
        PointRows(np.array([at, 0]), np.zeros((4000, 1)), np.zeros((4000, 1))) for at in (0, 1, 3)
    ]
    assert rows_in_box(history, np.zeros(2), np.ones(2)) == history[:2]
    rng = np.random.default_rng(0)
    for age in range(1, 4):
        history = subsample_rows(history, 0.85, rng)
        assert len(history[0].targets) / 4000 == pytest.approx(0.85**age, abs=0.03)
