"""The default weight of a rollout, which follows from how well the value function predicts."""

import random
import time
from dataclasses import replace

import numpy as np
import pytest

import simwright as sw
from simwright.problems.othello.game import othello
from simwright.tools.tree.mix import best_mix

STEPS = 8


def drift(state, action, rng):
    """Each step pays the present position, which then moves at random."""
    step, position = state
    return (step + 1, position + action + int(rng.integers(-3, 4))), float(position)


def true_value(state):
    step, position = state
    left = STEPS - step
    return left * position + left * (left - 1) / 2


def drifting(value, **more):
    keys = {"start": (0, 0), "horizon": STEPS} | more
    return sw.Game(lambda state: [-1, 1], drift, value=value, **keys)


def mix_of(game, state=(0, 0), **settings):
    return sw.TreeSearch(game, **settings).decide(state, simulations=1).mix


def test_a_true_value_function_gets_nearly_all_of_the_weight():
    assert mix_of(drifting(true_value)) <= 0.1
    assert mix_of(drifting(true_value, start=None)) <= 0.1


def test_costs_are_judged_as_rewards_are():
    def cost(state, action, rng):
        after, reward = drift(state, action, rng)
        return after, -reward

    game = drifting(lambda state: -true_value(state), minimize=True)
    assert mix_of(replace(game, step=cost)) <= 0.1


@pytest.mark.parametrize(
    "value",
    [
        lambda state: -true_value(state),
        lambda state: random.Random(hash(state)).gauss(0, 30),
        lambda state: 0.0,
        lambda state: 100 * true_value(state),
        lambda state: true_value(state) / 100,
        lambda state: true_value(state) + 1000,
    ],
    ids=["negated", "random", "constant", "too large", "too small", "shifted"],
)
def test_a_misleading_value_function_gets_no_weight(value):
    game, state = drifting(value), (2, 3)
    chosen = sw.TreeSearch(game).decide(state, simulations=40, seed=3)
    rollouts = sw.TreeSearch(game, mix=1).decide(state, simulations=40, seed=3)
    assert (chosen.mix, chosen.options) == (1, rollouts.options)


def test_a_value_function_is_kept_where_rollouts_never_find_the_reward():
    def step(position, action, rng):
        return position + action, float(position + action == 12)

    game = sw.Game(
        lambda position: [-1, 0, 1] if position < 12 else [],
        step,
        start=0,
        value=lambda position: 0.9 ** (11 - position),
        rollout=lambda position, actions, rng: -1,
        discount=0.9,
    )
    decision = sw.TreeSearch(game).decide(0, simulations=30)
    assert decision.action == 1
    assert decision.mix <= 0.5


def test_two_predictions_are_weighted_by_their_precision():
    rng = np.random.default_rng(0)
    truth = rng.normal(0, 3, (400, 8))
    noisy = [truth + rng.normal(0, spread, truth.shape) for spread in (1, 1.4, 0.1)]
    games = np.stack([np.tile(np.arange(8), (400, 1)), *noisy], axis=-1)
    assert best_mix(list(games)) == pytest.approx(1 / (1 + 1.4**2), abs=0.06)


def test_othello_trusts_its_network():
    game = othello()
    assert mix_of(game, game.start) <= 0.1


def test_a_given_mix_is_kept_and_plays_no_trial_games():
    steps = []
    game = replace(drifting(true_value), step=lambda *given: steps.append(0) or drift(*given))
    assert mix_of(game, mix=0.75) == 0.75
    assert len(steps) == STEPS


def test_a_decision_does_not_depend_on_the_ones_before_it():
    game = drifting(lambda state: true_value(state) + random.Random(hash(state)).gauss(0, 15))
    used = sw.TreeSearch(game)
    used.decide((7, 0), simulations=5, horizon=1)
    fresh = sw.TreeSearch(game).decide((1, 2), simulations=20)
    assert 0 < fresh.mix < 1
    assert used.decide((1, 2), simulations=20).options == fresh.options


def test_trial_games_take_half_of_each_deadline_until_all_are_played(monkeypatch):
    steps = []
    monkeypatch.setattr(time, "monotonic", lambda: len(steps))
    game = replace(drifting(true_value), step=lambda *given: steps.append(0) or drift(*given))
    search = sw.TreeSearch(game)
    first = search.decide((0, 0), deadline=400)
    assert len(steps) <= 402
    assert first.simulations > 10
    assert first.mix == 1
    assert [search.decide((0, 0), deadline=400).mix for _ in range(10)][-1] <= 0.1
