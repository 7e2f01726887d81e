"""Chooses `mix`, the rollout's weight in a leaf's value, from how well each estimate predicts.

Equation 2 of the tutorial by Chen, Xu and Yücesan leaves that weight open. Here some trial games
are played by a policy that mostly follows the value function. At a few states of each, the value
function and one rollout both predict the rest of the game, and a regression of the real return on
the two predictions gives their weights.

The trial games follow the value function because a rollout of the same policy would predict them
too well, and a poor rollout policy may never reach the rewards that the value function describes.
Only states at the same step are compared, since a search must tell such states apart.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.game import Game
from simwright.core.seeds import derive_seed
from simwright.tools.tree.game import CheckedGame
from simwright.tools.tree.rollouts import check_deadline, roll_out

# These bound the cost to about that of 500 rollouts. A rollout finishes any longer game.
TRIAL_GAMES, PREDICTIONS_PER_GAME, MAX_TRIAL_STEPS, MAX_CANDIDATES = 32, 8, 200, 4
# Fewer games than this give no usable standard error.
MIN_TRIAL_GAMES = 8
# This share of moves is random, so that the games differ even without chance.
RANDOM_MOVES = 0.2
# An effect is clear if it exceeds this many standard errors.
CLEAR = 2.0
# Returns rise with a true value function at a slope of 1. One whose slope is clearly beyond this
# factor from 1 is mostly noise, or is in other units than the rewards that it is added to.
MAX_SLOPE_FACTOR = 3.0
# The weight where the trial games do not tell which estimate is better.
EVEN_MIX = 0.5

# The columns of a trial game's predictions.
STEP, VALUE, ROLLOUT, RETURN = range(4)


@dataclass(frozen=True)
class TrialGames:
    """Games that begin in `start`, and last for at most `horizon` steps."""

    game: Game
    start: Any
    horizon: float
    rollout_steps: int | None

    def play(self, index: int, until: float | None) -> Floats:
        """Play one game, and return its predictions [states, 4]. It may raise `OutOfTime`."""
        model = CheckedGame(self.game, derive_seed(0, "trial game", index))
        states = [self.start]
        rewards: list[float] = []
        while len(rewards) < MAX_TRIAL_STEPS and (
            actions := self._actions(model, states[-1], len(rewards))
        ):
            action = self._choose(model, states[-1], actions, len(states), until)
            check_deadline(until)
            state, reward = model.step(states[-1], action)
            states.append(state)
            rewards.append(reward)

        def rollout(step: int) -> float:
            actions, left = self._actions(model, states[step], step), self.horizon - step
            return roll_out(model, states[step], actions, left, self.rollout_steps, until)

        # A power of two, so that games of different lengths have steps in common.
        stride = 2 ** math.ceil(math.log2(max(len(rewards) / PREDICTIONS_PER_GAME, 1)))
        rows, rest = [], rollout(len(rewards))
        for step in range(len(rewards) - 1, 0, -1):
            rest = rewards[step] + self.game.discount * rest
            if step % stride == 0:
                rows.append([step, model.value(states[step]), rollout(step), rest])
        return np.reshape(rows, (-1, 4))

    def _actions(self, model: CheckedGame, state: Any, step: int) -> Sequence[Any]:
        return model.actions(state) if step < self.horizon else ()

    def _choose(
        self, model: CheckedGame, state: Any, actions: Sequence[Any], step: int, until: float | None
    ) -> Any:
        """Return the best of a few likely actions, by its reward and the next state's value."""
        if len(actions) == 1 or model.random.random() < RANDOM_MOVES:
            return model.random.choice(actions)
        prior, side = model.prior(state, actions), model.side(state)
        likely = sorted(range(len(actions)), key=lambda i: (-prior[i], model.random.random()))

        def look_ahead(index: int) -> float:
            check_deadline(until)
            after, reward = model.step(state, actions[index])
            rest = model.value(after) if self._actions(model, after, step) else 0.0
            return side * (reward + self.game.discount * rest)

        return actions[max(likely[:MAX_CANDIDATES], key=look_ahead)]


def best_mix(games: Sequence[Floats]) -> float:
    """Return the rollout's weight, given the predictions [states, 4] of each trial game.

    The value function gets no weight unless it clearly predicts, on the scale of the returns. If
    it does, the rollout gets only the weight that it has clearly earned, since it also costs time.
    """
    if len(games) < MIN_TRIAL_GAMES:
        return 1.0
    rows = np.concatenate(games)
    if not len(rows) or not np.ptp(rows[:, ROLLOUT]):
        return EVEN_MIX
    # An error as large as the returns would decide between ending the game and going on.
    bias = np.mean(rows[:, VALUE] - rows[:, RETURN])
    if abs(bias) > np.sqrt(np.mean(rows[:, ROLLOUT:] ** 2)):
        return 1.0
    products = _cross_products(games)
    if not products[:, VALUE, VALUE].any():
        # It depends on the step alone, so it cannot tell states apart, but it may damp the noise.
        value_error, rollout_error = np.mean((rows[:, VALUE:RETURN] - rows[:, RETURN:]) ** 2, 0)
        return EVEN_MIX if np.ptp(rows[:, VALUE]) and value_error < rollout_error else 1.0
    (low,), (high,) = _slope_bounds(products, [VALUE])
    if low <= 0 or high < 1 / MAX_SLOPE_FACTOR or low > MAX_SLOPE_FACTOR:
        return 1.0
    lows, highs = _slope_bounds(products, [VALUE, ROLLOUT])
    value_weight, rollout_weight = (lows[0] + highs[0]) / 2, max(lows[1], 0.0)
    if value_weight <= 0:
        return 1.0
    return round(float(rollout_weight / (rollout_weight + value_weight)), 1)


def _cross_products(games: Sequence[Floats]) -> Floats:
    """Return each game's sums of products [games, 4, 4], about the means at each step."""
    rows = np.concatenate(games)
    centred = np.empty_like(rows)
    for step in np.unique(rows[:, STEP]):
        at_step = rows[:, STEP] == step
        # Taking off the first row leaves exact zeros where a column is constant.
        shifted = rows[at_step] - rows[at_step][0]
        centred[at_step] = shifted - shifted.mean(axis=0)
    ends = np.cumsum([len(game) for game in games])[:-1]
    return np.stack([part.T @ part for part in np.split(centred, ends)])


def _slope_bounds(products: Floats, columns: list[int]) -> tuple[Floats, Floats]:
    """Regress the return on `columns`, and return the lower and the upper bounds of the slopes.

    The states of one game share its outcome, so the standard errors are by a jackknife over games.
    """

    def slopes(sums: Floats) -> Floats:
        rows = sums[..., columns, :]
        fitted: Floats = np.linalg.pinv(rows[..., columns]) @ rows[..., [RETURN]]
        return fitted[..., 0]

    total = products.sum(axis=0)
    margin = CLEAR * math.sqrt(len(products) - 1) * slopes(total - products).std(axis=0)
    return slopes(total) - margin, slopes(total) + margin
